"""Files that other tools wrote are read by their conventions. data/other_tools/README.md has the model."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.errors import UsageError
from nssbench.scoring.submissions.submission import read_submission

FILES = Path(__file__).parents[1] / "data/other_tools"
NAMES = ["mu", "w[0,0]", "w[0,1]", "w[1,0]", "w[1,1]"]
MEANS = np.array([-10.0, 10, 20, 30, 40])
DRAWS = np.random.default_rng(0).normal(MEANS, 0.1, (30, 5))


def read(path, names=NAMES, **options):
    return read_submission(path, names, options)


@pytest.mark.parametrize(
    "name", ["r_table.txt", "r_csv.csv", "r_csv2.csv", "stan_sample.csv", "stan_variational.csv"]
)
def test_the_twenty_draws_are_read_and_nothing_else(name):
    submission = read(FILES / name)
    assert_allclose(submission.samples, np.tile(MEANS, (20, 1)), atol=0.5)
    assert not submission.warnings and not submission.per_sample


def test_the_warm_up_of_each_of_several_joined_chains_is_left_out(tmp_path):
    text, expected = (FILES / "stan_sample.csv").read_text(), read(FILES / "stan_sample.csv").samples
    for written in (text, text.replace("# Adaptation terminated\n", ""), text.replace("p = true", "p = 1")):
        (tmp_path / "chains.csv").write_text(written * 2)
        assert_array_equal(read(tmp_path / "chains.csv").samples, np.tile(expected, (2, 1)))
    (tmp_path / "steps.csv").write_text(text.replace("method = sample", "method = optimize"))
    with pytest.raises(UsageError, match="optimiser"):
        read(tmp_path / "steps.csv")


def test_a_cobaya_chain_has_its_weights_and_its_density_checked():
    def target(temperature):
        prior = tfd.Sample(tfd.Uniform(-50.0, 50.0), 5)
        return nssbench.Target(prior, lambda x: -50 * ((x - MEANS) ** 2).sum() / temperature, names=NAMES)

    result, table = nssbench.score(target(1), FILES / "cobaya.1.txt"), np.loadtxt(FILES / "cobaya.1.txt")[12:]
    assert_array_equal(result.samples, table[:, [3, 4, 5, 6, 2]])
    assert_allclose(np.exp(result.log_weights), table[:, 0] / table[:, 0].sum())
    assert result.diagnostics["density_check"]["verdict"] == "same"
    assert result.warnings[0] == "These columns were not used: 'total'."
    assert result.warnings[1].startswith("Left out 12 of 40 rows as burn-in")
    assert (
        nssbench.score(target(2), FILES / "cobaya.1.txt").diagnostics["density_check"]["verdict"]
        == "different"
    )


def test_a_getdist_chain_takes_its_names_from_the_file_beside_it(tmp_path):
    from getdist import MCSamples

    weights, names = np.linspace(0.1, 3, 30), ["w_1_1", "w_1_0", "w_0_1", "w_0_0", "mu"]
    chain = MCSamples(
        samples=DRAWS[:, ::-1], weights=weights, loglikes=weights + 7, names=names, labels=names
    )
    chain.addDerived(DRAWS.sum(axis=1), name="total", label=r"\sum x")
    chain.saveAsText(str(tmp_path / "run"))
    shutil.copy(tmp_path / "run.txt", tmp_path / "run_1.txt")
    for name in ("run.txt", "run_1.txt"):
        submission = read(tmp_path / name)
        assert_allclose(submission.samples, DRAWS, rtol=1e-7)
        assert_allclose(submission.per_sample["log_weights"], np.log(weights), atol=1e-7)
        assert not submission.warnings
    (tmp_path / "run.paramnames").write_text("mu\n")
    with pytest.raises(UsageError, match=r"run\.paramnames calls for 3"):
        read(tmp_path / "run.txt")


@pytest.mark.parametrize(
    ("properties", "dropped"),
    [
        ("", 9),
        ("burn_removed = T", 0),
        ("sampler=nested", 0),
        ("ignore_rows = 0.5", 15),
        ("ignore_rows=4", 4),
    ],
)
def test_a_getdist_chain_loses_the_rows_that_getdist_drops(tmp_path, properties, dropped):
    (tmp_path / "run.paramnames").write_text("\n".join(NAMES))
    (tmp_path / "run.properties.ini").write_text(properties)
    np.savetxt(tmp_path / "run_1.txt", np.column_stack([1 + np.arange(30) % 3, np.zeros(30), DRAWS]))
    submission = read(tmp_path / "run_1.txt")
    assert_array_equal(submission.samples, DRAWS[dropped:])
    assert [warning.code for warning in submission.warnings] == ["burn_in"] * bool(dropped)
    assert_array_equal(read(tmp_path / "run_1.txt", burn_in=0).samples, DRAWS)


def test_each_of_several_joined_chains_loses_its_own_burn_in(tmp_path):
    (tmp_path / "run.paramnames").write_text("\n".join(NAMES))
    chain = np.column_stack([np.ones(30), 500 * 0.3 ** np.arange(30), DRAWS])
    np.savetxt(tmp_path / "run.txt", np.vstack([chain, chain[:20]]))
    assert_array_equal(read(tmp_path / "run.txt").samples, np.vstack([DRAWS[9:], DRAWS[6:20]]))
    (tmp_path / "both.1.txt").write_text((FILES / "cobaya.1.txt").read_text() * 2)
    alone = read(FILES / "cobaya.1.txt").samples
    assert_array_equal(read(tmp_path / "both.1.txt").samples, np.vstack([alone, alone]))


@pytest.mark.parametrize(("skip", "kept"), [("0.3", 40), ("0", 28)])
def test_a_chain_that_cobaya_has_cut_is_not_cut_again(tmp_path, skip, kept):
    shutil.copy(FILES / "cobaya.1.txt", tmp_path / "run.post.a.1.txt")
    settings = f"likelihood: {{toy: !!python/name:toy.f ''}}\nsampler: {{mcmc: null}}\npost: {{skip: {skip}}}"
    (tmp_path / "run.post.a.updated.yaml").write_text(settings)
    assert len(read(tmp_path / "run.post.a.1.txt").samples) == kept


def test_objects_and_their_files_keep_their_weights(tmp_path):
    import anesthetic
    from dynesty.results import Results
    from getdist import MCSamples

    weights, names = np.linspace(0.1, 3, 30), [name.replace("[", "_").replace(",", "_")[:5] for name in NAMES]
    weights /= weights.sum()
    plain = anesthetic.Samples(DRAWS[:, ::-1], columns=NAMES[::-1], weights=weights, logL=-weights)
    labelled = anesthetic.Samples(DRAWS, columns=names, weights=weights, labels={"mu": r"$\mu$"})
    run = {"samples": DRAWS, "logwt": np.log(weights) - 7, "logz": [-9.0, -7.0], "logzerr": [1.0, 0.1]}
    pd.DataFrame(plain).to_parquet(tmp_path / "plain.parquet")
    labelled.to_csv(tmp_path / "labelled.csv")
    for source in (
        *(plain, labelled, tmp_path / "plain.parquet", tmp_path / "labelled.csv"),
        MCSamples(samples=DRAWS[:, ::-1], weights=7 * weights, names=names[::-1]),
        Results(run | {"samples_u": DRAWS, "samples_id": range(30), "logl": weights, "nlive": 5}),
        nssbench.Result(DRAWS[:, ::-1], np.log(weights), 20.0, names=NAMES[::-1]),
    ):
        submission = read(source)
        assert_allclose(submission.samples, DRAWS)
        assert_allclose(special.softmax(submission.per_sample["log_weights"]), weights)
        assert not submission.warnings
    assert_allclose(read(labelled["mu"], ["mu"]).per_sample["log_weights"], np.log(weights))


def test_an_angle_on_another_turn_is_scored_on_the_prior_s():
    target = nssbench.Target(
        {"a": tfd.Uniform(0.0, 8.0), "b": tfd.Normal(0.0, 1.0)}, lambda p: 0.0, periodic=["a"]
    )
    draws = np.random.default_rng(0).normal(size=(50, 2))
    result = nssbench.score(target, draws)
    assert_allclose(result.samples, np.column_stack([draws[:, 0] % 8, draws[:, 1]]))
    assert result.summary()["std"]["a"] == pytest.approx(draws[:, 0].std(), rel=0.02)


def test_arviz_data_are_pooled_chain_after_chain(tmp_path):
    import arviz

    chains = DRAWS.reshape(3, 10, 5)
    groups = {"posterior": {"w": chains[..., 1:].reshape(3, 10, 2, 2), "mu": chains[..., 0]}}
    groups["prior"] = {"mu": -chains[..., 0]}
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    data.to_netcdf(str(tmp_path / "fit.nc"))
    for source in (tmp_path / "fit.nc", data):
        submission = read(source)
        assert_array_equal(submission.samples, DRAWS)
        assert not submission.warnings
    assert_array_equal(read(data, burn_in=0.2).samples, chains[:, 2:].reshape(-1, 5))
    data["prior"].to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:900])
    for name in ("other.nc", "cut.nc"):
        with pytest.raises(UsageError, match="'posterior' cannot be read"):
            read(tmp_path / name)


def test_parquet(tmp_path):
    table, path = pd.DataFrame(DRAWS, range(5, 35), NAMES).iloc[:, ::-1], tmp_path / "draws.parquet"
    table.assign(model="flow", chain=0, log_q=DRAWS[:, 0]).to_parquet(path)
    submission = read(path)
    assert_array_equal(submission.samples, DRAWS)
    assert_array_equal(submission.per_sample["log_q"], DRAWS[:, 0])
    assert not submission.warnings
    table.assign(log_q="1.5").to_parquet(path)
    with pytest.raises(UsageError, match="'log_q' does not hold plain numbers"):
        read(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(UsageError, match="damaged or cut short"):
        read(path)
