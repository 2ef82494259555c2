"""Writing a disk image to a card: `source` reads it, `target` vets the card, `writer` copies and verifies."""
