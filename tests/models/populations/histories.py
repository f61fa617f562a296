"""Histories drawn at random, and the same data from msprime."""

import demes
import msprime
import numpy as np


def random_history(seed):
    """A Demes dict with every kind of event, and its samples as (deme, copies, time)."""
    rng = np.random.default_rng(seed)

    def size():
        return float(np.exp(rng.uniform(np.log(200), np.log(3000))))

    def epochs(start, end):
        cuts = sorted(rng.uniform(end, min(start, 6000), rng.integers(0, 3)), reverse=True)
        found = [{"start_size": size(), "end_time": float(time)} for time in [*cuts, end]]
        for epoch in found[int(start == np.inf) :]:
            if rng.random() < 0.4:
                epoch["end_size"] = size()
        return found

    starts = [np.inf, *sorted(rng.uniform(100, 3000, rng.integers(2, 5)).tolist(), reverse=True)]
    spans, listed = {}, []
    for i, start in enumerate(starts):
        later = starts[i + 1 :]
        end = 0.0
        if later and rng.random() < 0.4:  # It splits or merges, or lives on and dies out.
            end = later[0] * (1 if rng.random() < 0.6 else 0.5)
        deme = {"name": f"d{i}", "epochs": epochs(start, end)}
        if i:
            alive = [name for name, (first, last) in spans.items() if first > start >= last]
            chosen = rng.permutation(alive)[: rng.integers(1, 4)].tolist()
            shares = rng.dirichlet([2] * len(chosen)).tolist()
            deme |= {"start_time": start, "ancestors": chosen, "proportions": shares}
        spans[deme["name"]] = start, end
        listed.append(deme)
    migrations, pulses = [], []
    for source, dest in ((a, b) for a in spans for b in spans if a != b):
        first, last = min(spans[source][0], spans[dest][0]), max(spans[source][1], spans[dest][1])
        if first <= last:
            continue
        if rng.random() < 0.3:
            flow = {"source": source, "dest": dest, "rate": float(10 ** rng.uniform(-4, -2.3))}
            start, end = sorted(rng.uniform(last, first, 2).tolist(), reverse=True)
            migrations.append(
                flow | ({"start_time": start, "end_time": end} if rng.random() < 0.5 else {})
            )
        if rng.random() < 0.2:
            time = float(rng.uniform(last, first))
            others = [x for x, (a, b) in spans.items() if a > time > b and x not in (source, dest)]
            sources = [source, *others[:1]]
            shares = rng.uniform(0.05, 0.45, len(sources)).tolist()
            pulses.append({"sources": sources, "dest": dest, "time": time, "proportions": shares})
    samples = {}
    for name in rng.permutation(list(spans))[:3].tolist():
        first, last = spans[name]
        time = last if rng.random() < 0.7 else rng.uniform(last, min(first, last + 1500))
        samples[f"of_{name}"] = name, int(rng.integers(2, 9)), float(time)
    history = {
        "time_units": "generations",
        "demes": listed,
        "migrations": migrations,
        "pulses": pulses,
    }
    return history, samples


def sampled(samples):
    """The arguments of `populations` for such samples."""
    parts = ({name: x[i] for name, x in samples.items()} for i in range(3))
    return dict(zip(("sample_demes", "samples", "sample_times"), parts, strict=True))


def trees(history, samples, count, seed):
    graph = history if isinstance(history, demes.Graph) else demes.Graph.fromdict(history)
    sets = [msprime.SampleSet(n, deme, time, ploidy=1) for deme, n, time in samples.values()]
    demography = msprime.Demography.from_demes(graph)
    return msprime.sim_ancestry(
        sets, demography=demography, num_replicates=count, random_seed=seed + 1
    )


def assert_alike(ours, theirs, names=None):
    """Means and variances of each column agree within 4.5 standard errors."""
    ours, theirs = (np.asarray(x, float) for x in (ours, theirs))
    assert np.isfinite(ours).all() and ours.std(axis=0).any()
    for a, b in ((ours, theirs), ((ours - ours.mean(0)) ** 2, (theirs - theirs.mean(0)) ** 2)):
        spread = np.concatenate([a, b]).std(axis=0)
        errors = spread * np.sqrt(1 / len(a) + 1 / len(b)) + 1e-12
        scores = np.abs(a.mean(0) - b.mean(0)) / errors
        assert scores.max() < 4.5, (names and names[scores.argmax()], scores.max())
