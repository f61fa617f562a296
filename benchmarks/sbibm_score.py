"""The classifier two-sample score of sbibm: 0.5 if two samples cannot be told apart, 1 at worst.

sbibm trains scikit-learn's MLPClassifier with two ReLU layers of 10 × the dimension and otherwise
default settings. `score` repeats those settings in JAX, several times faster; `sklearn_score` is
the original, to check it by.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

BATCH, PENALTY, TOLERANCE, PATIENCE, FOLDS = 200, 1e-4, 1e-4, 10, 5
ADAM = optax.adam(1e-3)


def labelled(reference: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both samples on the reference's standard scale, and which each row is from."""
    points = (np.concatenate([reference, draws]) - reference.mean(0)) / reference.std(0, ddof=1)
    labels = np.arange(len(points)) >= len(reference)
    return points.astype(np.float32), labels.astype(np.float32)


def score(reference: np.ndarray, draws: np.ndarray, folds: int = FOLDS) -> float:
    """The mean held-out accuracy over the first `folds` of five folds."""
    points, labels = labelled(reference, draws)
    rng = np.random.default_rng(1)
    parts = np.array_split(rng.permutation(len(points)), FOLDS)
    accuracies = []
    for fold, held in enumerate(parts[:folds]):
        rest = np.concatenate(parts[:fold] + parts[fold + 1 :])
        layers = fit(rng, points[rest], labels[rest])
        accuracies.append(np.mean((logits(layers, points[held]) > 0) == labels[held]))
    return float(np.mean(accuracies))


def sklearn_score(reference: np.ndarray, draws: np.ndarray) -> float:
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    width = 10 * reference.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    folds = KFold(FOLDS, shuffle=True, random_state=1)
    return float(cross_val_score(classifier, *labelled(reference, draws), cv=folds).mean())


def fit(rng: np.random.Generator, points: np.ndarray, labels: np.ndarray):
    size = points.shape[1]
    layers = []
    for before, after in itertools.pairwise((size, 10 * size, 10 * size, 1)):
        drawn = rng.uniform(-1, 1, (before + 1, after)) * np.sqrt(6 / (before + after))
        layers.append((drawn[1:].astype(np.float32), drawn[0].astype(np.float32)))
    state, best, stalled = (layers, ADAM.init(layers)), np.inf, 0
    while stalled <= PATIENCE:
        order = rng.permutation(len(points))[: len(points) // BATCH * BATCH].reshape(-1, BATCH)
        state, loss = epoch(state, points[order], labels[order])
        stalled = stalled + 1 if loss > best - TOLERANCE else 0
        best = min(best, float(loss))
    return state[0]


@jax.jit
def logits(layers, points):
    for matrix, bias in layers[:-1]:
        points = jax.nn.relu(points @ matrix + bias)
    return (points @ layers[-1][0] + layers[-1][1])[:, 0]


@jax.jit
def epoch(state, points, labels):
    def loss(layers, points, labels):
        penalty = PENALTY / (2 * BATCH) * sum(jnp.sum(matrix**2) for matrix, _ in layers)
        return optax.sigmoid_binary_cross_entropy(logits(layers, points), labels).mean() + penalty

    def step(state, batch):
        value, gradient = jax.value_and_grad(loss)(state[0], *batch)
        update, memory = ADAM.update(gradient, state[1])
        return (optax.apply_updates(state[0], update), memory), value

    state, values = jax.lax.scan(step, state, (points, labels))
    return state, values.mean()
