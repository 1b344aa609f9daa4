"""Computes golden.json: the papers' equations on one small tree, in plain float64 loops and without landtree.

Run `python tests/models/golden.py > tests/models/golden.json`. An argument replaces the seed.
"""

import itertools
import json
import sys

import numpy as np
from numpy import exp, log

SEED = 7
PATHS = [(0, 0, 0), (0, 0, 1), (0, 1, 2), (1, 2, 3), (1, 3, 4), (1, 3, 5), (1, 3, 6)]
"""Each leaf's class at each level."""
SIZES = (2, 4, 7)
DEPTH = len(SIZES)
LEVELS = range(DEPTH)
SAMPLES = 6
NODES = sorted({path[: level + 1] for path in PATHS for level in LEVELS})


def softmax(logits):
    return exp(logits) / exp(logits).sum()


def sigmoid(logits):
    return 1 / (1 + exp(-logits))


def focal(probability):
    return -(1 - probability) * log(probability)


def jensen_shannon(p, q):
    mixture = (p + q) / 2
    return ((p * log(p / mixture)).sum() + (q * log(q / mixture)).sum()) / 2


def mean(values):
    return float(np.mean(list(values)))


def draw(rng, *shape):
    return (1.5 * rng.normal(size=shape)).round(2)


def classes_under(level, index, finer_level):
    return sorted({path[finer_level] for path in PATHS if path[level] == index})


def lineage(node):
    return [node[: level + 1] for level in range(len(node))]


def subtree(node):
    return [other for other in NODES if other[: len(node)] == node]


class Sample:
    """One sample's logits at each level and its true path, with each paper's loss as a method."""

    def __init__(self, logits, path):
        self.logits = logits
        self.path = path
        self.probabilities = [softmax(level) for level in logits]

    def cross_entropy(self, level):
        return -log(self.probabilities[level][self.path[level]])

    def sahc_vote(self, log_joints, source, target):
        if source == target:
            return self.probabilities[target]
        log_joint = log_joints[source, target] if source < target else log_joints[target, source].T
        return sum(softmax(log_joint[index]) * self.probabilities[source][index] for index in range(SIZES[source]))

    def sahc_consensus(self, log_joints, target):
        return softmax(sum(log(self.sahc_vote(log_joints, source, target)) for source in LEVELS) / DEPTH)

    def sahc_consensus_loss(self, log_joints):
        loss = 0
        for target, source in itertools.product(LEVELS, LEVELS):
            consensus = self.sahc_consensus(log_joints, target)
            loss += jensen_shannon(consensus, self.sahc_vote(log_joints, source, target)) / log(SIZES[target])
        return loss

    def path_scores(self):
        return np.array([sum(log(self.probabilities[level][path[level]]) for level in LEVELS) for path in PATHS])

    def path_loss(self):
        return -log(softmax(self.path_scores())[self.path[-1]])

    def lunet_multi_task(self):
        return sum(focal(self.probabilities[level][self.path[level]]) for level in LEVELS)

    def lunet_coarse_to_fine(self):
        loss = focal(self.probabilities[0][self.path[0]])
        for level in (1, 2):
            siblings = classes_under(level - 1, self.path[level - 1], level)
            loss += focal(softmax(self.logits[level][siblings])[siblings.index(self.path[level])])
        return loss

    def lunet_fine_to_coarse(self):
        coarse = 0
        for level in (0, 1):
            for index, probability in enumerate(sigmoid(self.logits[level])):
                coarse += focal(probability if index == self.path[level] else 1 - probability)
        return focal(self.probabilities[2][self.path[2]]) + coarse

    def node_score(self, node):
        return sigmoid(self.logits[len(node) - 1][node[-1]])

    def hrn_tree_loss(self, label_depth):
        masses = {node: exp(sum(map(self.node_score, lineage(node)))) for node in NODES}
        return -log(sum(masses[node] for node in subtree(self.path[:label_depth])) / (1 + sum(masses.values())))

    def hssn_tree_min(self):
        loss = 0
        for node in NODES:
            if node in lineage(self.path):
                probability = min(map(self.node_score, lineage(node)))
            else:
                probability = 1 - max(map(self.node_score, subtree(node)))
            loss += -((1 - probability) ** 2) * log(probability) / SIZES[len(node) - 1]
        return loss

    def haf_consistency(self):
        loss = 0
        for level in (0, 1):
            children = [classes_under(level, index, level + 1) for index in range(SIZES[level])]
            child_sums = np.array([self.probabilities[level + 1][indices].sum() for indices in children])
            loss += jensen_shannon(self.probabilities[level], child_sums)
        return loss

    def hxe(self):
        masses = [1.0] + [self.probabilities[2][classes_under(level, self.path[level], 2)].sum() for level in LEVELS]
        return -sum(exp(-0.5 * (level + 1)) * log(masses[level + 1] / masses[level]) for level in LEVELS)

    def wrong_levels(self):
        predicted = PATHS[self.logits[2].argmax()]
        return sum(guess != truth for guess, truth in zip(predicted, self.path, strict=True))


def sahc_values(rng, samples, cross_entropies):
    log_joints = {pair: draw(rng, SIZES[pair[0]], SIZES[pair[1]]) for pair in itertools.combinations(LEVELS, 2)}
    consensus_loss = mean(sample.sahc_consensus_loss(log_joints) for sample in samples)
    level_weights = [0.3, 0.2, 0.5]
    consensus_weight = 2.0
    return {
        "log_joint_coarse_by_fine": {f"{a + 1}-{b + 1}": matrix for (a, b), matrix in log_joints.items()},
        "consensus_probabilities": [[s.sahc_consensus(log_joints, level) for s in samples] for level in LEVELS],
        "consensus_loss_eq17": consensus_loss,
        "level_weights": level_weights,
        "consensus_weight": consensus_weight,
        "total_eq18": float(np.dot(level_weights, cross_entropies) + consensus_weight * consensus_loss),
    }


def dhrl_pair_loss(first, first_labels, second, second_labels):
    losses = []
    for i, j in itertools.product(range(SAMPLES), repeat=2):
        similarity = first[i] @ second[j] / np.linalg.norm(first[i]) / np.linalg.norm(second[j]) / 2
        losses.append(log(1 + exp(similarity)) - (first_labels[i] == second_labels[j]) * similarity)
    return mean(losses)


def dhrl_values(rng):
    u = draw(rng, SAMPLES, 5)
    v = draw(rng, SAMPLES, 5)
    q = draw(rng, 5, 3) / 2
    labels_u = rng.integers(0, 3, SAMPLES)
    labels_v = rng.integers(0, 3, SAMPLES)
    first = (u, labels_u)
    second = (v, labels_v)

    def distance(embeddings, labels):
        return np.linalg.norm(embeddings @ q - np.eye(3)[labels])

    def confusion(embeddings, labels):
        return mean(focal(softmax(row @ q)[label]) for row, label in zip(embeddings, labels, strict=True))

    return {
        "u": u,
        "v": v,
        "labels_u": labels_u,
        "labels_v": labels_v,
        "Q": q,
        "j1": dhrl_pair_loss(*first, *second) + dhrl_pair_loss(*first, *first) + dhrl_pair_loss(*second, *second),
        "j2": (distance(*first) + distance(*second)) / SAMPLES,
        "confusion_loss": confusion(*first) + confusion(*second),
    }


def golden_values(seed):
    rng = np.random.default_rng(seed)
    logits = [draw(rng, SAMPLES, size) for size in SIZES]
    leaves = rng.integers(0, len(PATHS), SAMPLES)
    samples = [Sample([level[row] for level in logits], PATHS[leaf]) for row, leaf in enumerate(leaves)]
    cross_entropies = [mean(sample.cross_entropy(level) for sample in samples) for level in LEVELS]
    return {
        "about": "Rows are samples; levels run coarse to fine; losses are means over the samples. See golden.py.",
        "paths": PATHS,
        "logits": logits,
        "leaf_labels": leaves,
        "cross_entropy_per_level": cross_entropies,
        "sahc": sahc_values(rng, samples, cross_entropies),
        "hierars": {
            "path_loss_eq23": mean(sample.path_loss() for sample in samples),
            "jsps_leaf_eq25": [int(sample.path_scores().argmax()) for sample in samples],
        },
        "lunet_gamma_1": {
            "multi_task": mean(sample.lunet_multi_task() for sample in samples),
            "coarse_to_fine": mean(sample.lunet_coarse_to_fine() for sample in samples),
            "fine_to_coarse": mean(sample.lunet_fine_to_coarse() for sample in samples),
        },
        "hrn_tree_loss_by_label_depth": {
            depth: mean(sample.hrn_tree_loss(depth) for sample in samples) for depth in (1, 2, 3)
        },
        "hssn_focal_tree_min_gamma_2": mean(sample.hssn_tree_min() for sample in samples),
        "haf_soft_consistency": mean(sample.haf_consistency() for sample in samples),
        "hxe_alpha_0.5_unnormalised": mean(sample.hxe() for sample in samples),
        "mistake_severity_of_finest_argmax": mean(s.wrong_levels() for s in samples if s.wrong_levels()),
        "dhrl": dhrl_values(rng),
    }


def golden_text(seed=SEED):
    """Writes the values as JSON, with a line for each top-level key."""
    values = golden_values(seed)
    lines = [f"{json.dumps(key)}: {json.dumps(value, default=np.ndarray.tolist)}" for key, value in values.items()]
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    print(golden_text(int(sys.argv[1]) if sys.argv[1:] else SEED))
