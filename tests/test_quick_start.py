from sklearn_ebshrink.__main__ import main


def test_the_demonstration_prints_a_gain(capsys):
    main()
    raw, shrunk, oracle = (
        float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:]
    )
    assert shrunk < raw / 2
    assert shrunk < 1.15 * oracle
