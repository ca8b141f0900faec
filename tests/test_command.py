import json

from helpers import MODEL, close, command, fit


def test_formats_and_exit_codes(visits, tmp_path, capsys):
    path = tmp_path / "data.csv"
    visits.rename(columns={"x": "=cmd"}).to_csv(path, index=False)
    model = [path, "y ~ arm + `=cmd` + t", *MODEL[1:]]
    assert "\n'=cmd," in command(capsys, "fit", *model, "--format", "csv")[1]
    rows = json.loads(command(capsys, "fit", *model, "--format", "json")[1])
    close([row["estimate"] for row in rows], fit(visits).coef, 1e-6)
    code, out, err = command(capsys, "fit", *model, "--max-iter", "2")
    assert code == 1 and "max-iter" in out and err.startswith("warning: The fit did not converge")
    assert command(capsys, "fit", tmp_path / "absent.csv", *MODEL)[0] == 2
