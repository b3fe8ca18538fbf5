import ctypes

import numpy as np
import pytest
from scipy import stats

from stratoman.compiler import jit, noise
from stratoman.compiler.ir import WORD, Function

M32, M64 = 2**32 - 1, 2**64 - 1


def philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        p, q = 0xD2511F53 * a, 0xCD9E8D57 * c
        a, b, c, d = (q >> 32) ^ b ^ k0, q & M32, (p >> 32) ^ d ^ k1, p & M32
        k0, k1 = (k0 + 0x9E3779B9) & M32, (k1 + 0xBB67AE85) & M32
    return [a << 32 | b, c << 32 | d]


def sfc64(a, b, c, count=0):
    generator = np.random.SFC64()
    generator.state |= {"state": {"state": np.array([a, b, c, count], np.uint64)}}
    return generator


def box_muller(word):
    radius = np.sqrt(-2 * np.log((word % 2**40 + 0.5) / 2**40))
    angle = (((word >> 40) % 2**23 + 0.5) / 2**23 - 0.5) * np.pi
    return [radius * np.cos(angle) * (-1) ** (word >> 63), radius * np.sin(angle)]


def in_machine_code(function, words):
    """Apply a function of vectors of words to the rows of `words`."""
    words = np.array(words, dtype=np.uint64).reshape(len(words), -1)
    f = Function(words.shape[1], "ptr %out, ptr %in")
    results = function(*(f.load(WORD, "%in", i * f.width) for i in range(len(words))))
    for i, result in enumerate(results):
        f.store(result, "%out", i * f.width)
    out = np.empty((len(results), f.width), np.uint64)
    jit.load(f.source(), [ctypes.c_void_p] * 2).function(out.ctypes.data, words.ctypes.data)
    return out


@pytest.mark.parametrize(
    ("word", "answer"),
    [
        (0, [0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8]),
        (M32, [0x408F276D41C83B0E, 0xA20BC7C66D5451FD]),
    ],
)
def test_philox_gives_its_known_answers(word, answer):
    out = in_machine_code(lambda *w: noise.philox(list(w[:4]), list(w[4:])), [word] * 6)
    assert out[:, 0].tolist() == answer == philox([word] * 4, [word] * 2)


def test_sfc64_is_numpys():
    def first_words(count, *state):
        words = []
        for n in range(4):
            word, state = noise.sfc64(*state, count + n)
            words.append(word)
        return words

    state = [M64 - 1, 2**63 + 12345, 0x0123456789ABCDEF]
    words = in_machine_code(first_words, [7, *state])[:, 0]
    np.testing.assert_array_equal(words, sfc64(*state, 7).random_raw(4))


@pytest.mark.parametrize(("seed", "path", "tile"), [(0, 0, 0), (M64 - 5, M32 - 1, 2**32 + 7)])
def test_the_stream_is_the_documented_one(seed, path, tile):
    counters = [[path, 1, (2 * tile + i) & M32, 2 * tile >> 32] for i in (0, 1)]
    state = [w for counter in counters for w in philox(counter, [seed & M32, seed >> 32])]
    expected = np.ravel([box_muller(int(word)) for word in sfc64(*state[:3]).random_raw(64)])
    drawn = noise.draw("gaussian", seed, [path], range(128 * tile + 3, 128 * tile + 128), 2)
    np.testing.assert_allclose(drawn[:, 1, 0], expected[3:], rtol=0, atol=1e-9)


def test_the_tails_are_right_far_past_six_sigma():
    """The smallest words give the largest radii, so the tail can be counted in place of sampled."""
    ranks = np.unique(np.geomspace(1, 2**30, 64).astype(np.uint64))[: 16 * 3]
    words = (ranks - 1) | np.uint64(0x5A5A5A << 40)
    radii = np.hypot(*in_machine_code(noise.gaussian, [words]).view(float))
    np.testing.assert_allclose(stats.chi2.sf(radii**2, 2), (ranks - 0.5) / 2**40, rtol=1e-8)
    assert radii.max() > 7.5


@pytest.fixture(scope="module")
def normals():
    return noise.draw("gaussian", 2024, np.arange(4096), range(1024), 2)


def test_moments_and_tails(normals):
    z, n = normals.ravel(), normals.size
    power = np.ones(n)
    for k in range(1, 7):
        power *= z
        moment, variance = (
            stats.norm.moment(k),
            stats.norm.moment(2 * k) - stats.norm.moment(k) ** 2,
        )
        assert abs(power.mean() - moment) < 4 * np.sqrt(variance / n)
    for level in (2, 3, 4, 4.5):
        for side in (z, -z):
            assert stats.binomtest(int((side > level).sum()), n, stats.norm.sf(level)).pvalue > 1e-4
    assert stats.kstest(z[:1_000_000], "norm").pvalue > 1e-3


def test_independence_across_paths_steps_channels_and_seeds(normals):
    others = (
        noise.draw("gaussian", s, np.arange(4096), range(256), 2) for s in (2025, 2024 + 2**32)
    )
    pairs = [(normals[:256], other) for other in others]
    pairs += [(normals[:256, :, 1:], normals[:256, :, :-1]), (normals[:, 0], normals[:, 1])]
    pairs += [(normals[:256], normals[lag : 256 + lag]) for lag in (1, 2, 128)]
    for a, b in pairs:
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)
        assert abs(np.mean((a * a - 1) * (b * b - 1))) < 4 * 2 / np.sqrt(a.size)
    edges = stats.norm.ppf(np.linspace(0, 1, 21))
    counts = np.histogram2d(normals[0:256:2].ravel(), normals[1:256:2].ravel(), edges.clip(-9, 9))[
        0
    ]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3


def test_three_point_noise_has_its_law():
    z = noise.draw("three_point", 1, np.arange(1000), range(600), 1)
    values, counts = np.unique(z, return_counts=True)
    np.testing.assert_allclose(values, [-np.sqrt(3), 0, np.sqrt(3)])
    assert stats.chisquare(counts, z.size * np.array([1, 4, 1]) / 6).pvalue > 1e-3
    assert abs(np.mean(z[::2] * z[1::2])) < 4 / np.sqrt(z.size / 2)
