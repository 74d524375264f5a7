from collections import Counter

import pytest
from known_answers.judging import Answer, judged
from known_answers.kinds import KINDS
from seeds import marks

SEEDS = range(20)

COSTLY = [name for name in KINDS if name.startswith("spread")]  # each case takes many runs


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=marks(name not in COSTLY, True)) for name in KINDS]
)
def test_one_case_is_right_or_warned_of(name):
    verdict, evidence = judged(name, 0 if name in COSTLY else list(KINDS).index(name) % len(SEEDS))
    assert verdict != "wrong", evidence


def each_count():
    for name in KINDS:
        for count in (5,) if name in COSTLY else (10, len(SEEDS)):
            yield pytest.param(name, count, marks=marks(False, count == 10))


@pytest.mark.usefixtures("compiled_quickly")
@pytest.mark.parametrize(("name", "count"), list(each_count()))
def test_every_case_is_right_or_warned_of_and_few_right_ones_warn(name, count):
    seeds = SEEDS[:count]
    outcomes = {seed: judged(name, seed) for seed in seeds}
    assert not {seed: own for seed, (verdict, own) in outcomes.items() if verdict == "wrong"}
    counts = Counter(verdict for verdict, _ in outcomes.values())
    assert counts["right, but warned"] <= len(seeds) / 5 and counts["right"] >= len(seeds) / 4


def test_a_wrong_answer_is_noticed():
    assert Answer([1.01, 2], [1, 2]).is_right()
    assert not any(Answer(found, [1, 2]).is_right() for found in ([1.1, 2], [1], [float("nan"), 2]))
