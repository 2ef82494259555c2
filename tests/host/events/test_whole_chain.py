from benchmarks.events import film_microsaccades, score


def test_microsaccades_from_simulated_frames():
    result = score(*film_microsaccades(each=10, seed=1))
    assert result.found[0.2] == result.each
    assert result.found[0.1] >= 0.9 * result.each
    assert result.false_alarms < 0.1 * result.seconds
