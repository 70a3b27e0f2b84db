"""What the second release saved and computed, in tests/data/release-2.

Run under that release, this file wrote the folder. It is kept to say how, and for its studies.
"""

import json
import sys
import warnings
from pathlib import Path

import pandas as pd
from helpers import DATA
from released import CONFOUNDED, EXTENDED, SMALL, numbers, public_names, runner

import jaxiv

SAVED_ROWS = 150  # of the fits; the other rows come as an update
FORMULA = "y ~ 1 + center(w) + C(g) + [x ~ poly(z, 2)]"
FITS = ("2sls", "otsg", "s2sls", "sgmm")
# Its instruments are so correlated that later releases take them in another basis.
COLLINEAR = jaxiv.LinearIV(1, 2, instrument_cov=[[1.0, 0.997], [0.997, 1.0]])


class Clipped(jaxiv.S2SLS):
    """A user's subclass, with a field of its own."""

    most: float = 3.0

    def step(self, state, row, t):
        return super().step(state, row._replace(y=row.y.clip(-self.most, self.most)), t)


def studies(**rule):
    """`rule` goes to S2SLS and SGMM. The release itself had only one."""
    several = [
        jaxiv.S2SLS(pilot=20, **rule),
        jaxiv.SGMM(pilot=20, warm_up=8, intervals="plug_in", **rule),
        jaxiv.TwoSLS(),
        jaxiv.Averaged(jaxiv.OTSG(), 5),
        jaxiv.TOSG(),
        jaxiv.SLIM(batch=(2, 3)),
    ]
    late_pilot = [jaxiv.S2SLS(SMALL, 50, **rule), jaxiv.TwoSLS()]
    return {
        "several": runner(CONFOUNDED, several, keep_paths=True),
        "in-the-pilot": runner(
            jaxiv.Markov(COLLINEAR, 0.5),
            late_pilot,
            {"problem.rho": [1.0, 2.0]},
            keep_trials=False,
            dtype="float64",
        ),
        "subclass": runner(COLLINEAR, Clipped(None, 20, 0.9, 2.5, **rule)),
    }


def rows():
    return pd.read_csv(DATA / "fits-v1" / "rows.csv")


def estimates(fit):
    return {"nobs": fit.nobs, "params": fit.params.to_dict(), "std_errors": fit.std_errors.tolist()}


def write_fits(folder):
    expected = {}
    for method in FITS:
        fit = jaxiv.fit(rows()[:SAVED_ROWS], formula=FORMULA, method=method, pilot=60)
        fit.save(folder / f"{method}.npz")
        expected[method] = {"loaded": estimates(fit), "updated": estimates(fit.update(rows()[SAVED_ROWS:]))}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def write_checkpoints(folder):
    from jaxiv.execution import drive, job

    def stop(done, total):
        if done > 0.7 * total:
            raise KeyboardInterrupt

    expected = {name: [numbers(run()), numbers(run(**EXTENDED))] for name, run in studies().items()}
    jaxiv.save(studies()["several"](), folder / "result.nc")
    job.STREAMS, drive.SEGMENT_SECONDS = 4, 1e-9
    for name, run in studies().items():
        try:
            run(out=folder / name, progress=stop, policy=jaxiv.Policy(lanes=4, threads=1))
        except KeyboardInterrupt:
            (folder / name / ".lock").unlink(missing_ok=True)
    short = json.loads(json.dumps(expected), parse_float=lambda text: float(f"{float(text):.7g}"))
    (folder / "numbers.json").write_text(json.dumps(short) + "\n")


def write(folder):
    warnings.simplefilter("ignore", jaxiv.JaxivWarning)
    write_checkpoints(folder)
    write_fits(folder / "fits")
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_names().items())
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
