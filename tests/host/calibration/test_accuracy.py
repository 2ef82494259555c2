from benchmarks.calibration import errors_deg


def test_with_the_head_still_gaze_is_within_a_tenth_of_a_degree_of_the_simulators_truth():
    from_truth_deg, from_targets_deg = errors_deg(seed=0)
    print(f"simulated: {from_truth_deg:.3f} deg from the truth, {from_targets_deg:.3f} from the targets")
    assert from_truth_deg < 0.1
