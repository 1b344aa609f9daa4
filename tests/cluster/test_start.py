from landtree.submission.start import find_unmet_requirements


def test_versions_that_a_node_lacks_are_named():
    assert find_unmet_requirements(">=3.11", ["numpy>=2", "absent; extra == 'demo'"]) == []
    python, numpy, absent = find_unmet_requirements("<3.8", ["numpy<1", "no-such-package>=1"])
    assert python.startswith("Python<3.8 (it has 3.") and numpy.startswith("numpy<1 (it has 2.")
    assert absent == "no-such-package>=1"
