"""The desktop program: an operator's window and a participant's."""
