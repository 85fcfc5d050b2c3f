"""Saved models. The files in tests/saved come from releases: never regenerate them."""

import base64
import enum
import io
import json
import os
import pickle
import subprocess
import sys
import tracemalloc
import uuid
import zlib
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from samples import INDEXES, WaveZeros, zinb
from shared_data import ROOT

import skcount
from skcount import (
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    CountEnsemble,
    CoupledINGARCH,
    Nowcaster,
    Panel,
    _limits,
    saving,
)
from skcount._state import FORMAT

SAVED = ROOT / "tests/saved"
MORE_INDEXES = {
    "holidays": pd.bdate_range(
        "2021-01-01", periods=140, freq="C", holidays=["2021-02-03", "2021-05-26"]
    ),
    "business hours": pd.date_range("2021-01-04 09:00", periods=140, freq="bh"),
    "UTC": pd.date_range("2021-01-01", periods=140, freq="15min", tz="UTC"),
    "fixed offset": pd.date_range("2021-01-01T00:00+05:30", periods=140),
    "calendar": pd.date_range(
        "2021-01-01",
        periods=140,
        freq=pd.offsets.CDay(calendar=np.busdaycalendar("1111110", ["2021-01-14"])),
    ),
    "named offset": pd.date_range(
        "2021-01-01", periods=140, tz=timezone(timedelta(hours=1), "CET")
    ),
}


def behaviour(model):
    """A model's estimates, and its forecasts before and after an update."""
    X = (
        pd.DataFrame({"a": [0.3], "b": [1.2], "kind": ["v"]})
        if getattr(model, "n_features_in_", 0)
        else None
    )
    new = (
        pd.DataFrame({"s": [4], 7: [0]}, pd.PeriodIndex(["2005-01"], freq="M"))
        if isinstance(model, Panel)
        else [4]
    )
    before, numbers = model.forecast(1, X), [*np.nan_to_num(model.params_).ravel(), model.score()]
    after = model.update(X, new).forecast(1, X)
    return [str(label) for label in (*before.index, *after.index)], [
        *numbers,
        *before.mean(),
        *before.pmf(0),
        *after.mean(),
        *after.var(),
    ]


@pytest.mark.parametrize(
    "file", sorted(SAVED.glob("*/*.model.*")), ids=lambda file: f"{file.parent.name}/{file.name}"
)
def test_files_from_every_release_open_whole(file):
    model = skcount.load(file) if file.suffix == ".json" else pickle.loads(file.read_bytes())
    expected = json.loads((file.parent / "expected.json").read_text())[file.name.partition(".")[0]]
    assert "".join(repr(model).split()) == expected["repr"]
    if isinstance(model, AutoINGARCH):
        assert model.leaderboard_["weight"].sum() == pytest.approx(1)
    labels, numbers = behaviour(model)
    assert labels == expected["labels"]
    assert_allclose(numbers, expected["numbers"], rtol=1e-9)


def test_there_is_a_file_of_each_kind():
    for number in range(1, FORMAT + 1):
        assert len(list(SAVED.glob(f"format{number}/*.model.*"))) == 10


@pytest.mark.parametrize("name", INDEXES | MORE_INDEXES)
def test_every_kind_of_index_survives(name, tmp_path):
    index = (INDEXES | MORE_INDEXES)[name].rename("when")
    skcount.save(INGARCH().fit(y=zinb(140).set_axis(index).iloc[:100]), tmp_path / "model.json")
    loaded = skcount.load(tmp_path / "model.json").forecast(40).index
    assert (list(map(str, loaded)), loaded.name) == (list(map(str, index[100:])), "when")


def test_pickles_hold_plain_state():
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module.partition(".")[0] if module.startswith("numpy") else module)
            return super().find_class(module, name)

    Spy(
        io.BytesIO(pickle.dumps(Panel(AutoINGARCH(zero_inflation=False)).fit(y=zinb().to_frame())))
    ).load()
    assert modules == {"numpy", "skcount.auto.estimator", "skcount.panel.estimator"}


def test_a_users_zero_form_is_named_and_never_imported(tmp_path):
    model = INGARCH(zero_inflation=WaveZeros(hurdle=True)).fit(y=zinb())
    skcount.save(model, tmp_path / "model.json")
    with pytest.raises(ValueError, match=r"zero_forms=\[WaveZeros\]"):
        skcount.load(tmp_path / "model.json")
    assert skcount.load(tmp_path / "model.json", zero_forms=[WaveZeros]).score() == model.score()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-200], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "damaged"),
        (lambda text: text.replace('"poisson"', '"nbinom"'), "checksum"),
        (lambda text: text.replace('"format_version": ', '"format_version": 9'), "newer skcount"),
    ],
)
def test_damaged_and_newer_files_are_refused(change, message, tmp_path):
    skcount.save(INGARCH().fit(y=zinb()), file := tmp_path / "model.json")
    file.write_text(change(file.read_text()))
    with pytest.raises(ValueError, match=message):
        skcount.load(file)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    skcount.save(INGARCH(3), file := tmp_path / "model.json")
    with pytest.raises(ValueError, match="Generator cannot be saved"):
        skcount.save(INGARCH(random_state=np.random.default_rng()), file)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"No space.*model\.json"):
        skcount.save(INGARCH(4), file)
    assert list(tmp_path.iterdir()) == [file]
    assert skcount.load(file).past_obs == 3


@pytest.mark.parametrize(
    "zone", [dateutil.tz.gettz(), dateutil.tz.tzlocal()], ids=["the machine's file", "local"]
)
def test_the_machines_own_zone_survives(zone, tmp_path):
    index = pd.date_range("2021-01-01", periods=140, tz="UTC", freq="36h").tz_convert(zone)
    skcount.save(INGARCH().fit(y=zinb(140).set_axis(index)[:30]), tmp_path / "model.json")
    loaded = skcount.load(tmp_path / "model.json").forecast(110).index
    assert list(map(str, loaded)) == list(map(str, index[30:]))


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["Australia/Sydney", "AEST-10AEDT,M10.1.0,M4.1.0/3"])
def test_a_local_zone_keeps_its_clock_changes_on_another_machine(zone, tmp_path):
    code = """import dateutil.tz, pandas as pd, skcount
index = pd.date_range("2021-01-01", periods=4, tz=dateutil.tz.tzlocal())
skcount.save(skcount.INGARCH(0, 0).fit(y=pd.Series([1, 2, 3, 1], index)), "model.json")"""
    environment = os.environ | {"TZ": zone}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    days = skcount.load(tmp_path / "model.json").forecast(180).index
    assert list(map(str, days[[0, -1]])) == [
        "2021-01-05 00:00:00+11:00",
        "2021-07-03 00:00:00+10:00",
    ]


def test_labels_that_are_times_survive(tmp_path):
    names = [
        datetime(2020, 1, 1, 3),
        datetime(2020, 1, 1, 4),
        date(2020, 1, 2),
        pd.Timestamp("2020-06-01 05:00", tz="Europe/Berlin"),
    ]
    y = pd.DataFrame(np.tile(zinb(40), (4, 1)).T, columns=pd.Index(names, dtype=object))
    skcount.save(Panel(INGARCH()).fit(y=y), tmp_path / "panel.json")
    assert list(map(repr, skcount.load(tmp_path / "panel.json").estimators_)) == list(
        map(repr, names)
    )


def test_a_metadata_request_survives(tmp_path):
    with sklearn.config_context(enable_metadata_routing=True):
        model = INGARCH().set_score_request(sample_weight="w").fit(y=zinb())
    skcount.save(model, tmp_path / "model.json")
    loaded = skcount.load(tmp_path / "model.json")
    assert loaded.get_metadata_routing().score.requests == {"sample_weight": "w"}
    assert model.get_metadata_routing().score.requests == {"sample_weight": "w"}


@pytest.mark.parametrize("last", [7.0, 256.0, np.nan, -0.0, 0.1, 1e300, 5e-324])
def test_a_packed_array_keeps_every_bit(last):
    array = np.append(np.arange(99.0), last).reshape(10, 10).T
    packed = json.loads(json.dumps(saving._encode(array)))
    assert packed["$"] == "packed"
    assert saving._decode(packed, {}).tobytes() == array.tobytes()


class Shelf(enum.Enum):
    TOP, BOTTOM = "top", "bottom"


LABELS = {
    "bands": list(pd.interval_range(0, 3)),
    "spans of time": list(pd.interval_range(pd.Timestamp("2024"), periods=3)),
    "periods": list(pd.period_range("2024-01", periods=3, freq="Q")),
    "durations": list(pd.to_timedelta([1, 2, 3], "D")),
    "decimals": [Decimal("1.10"), Decimal("2"), Decimal("3.5")],
    "identifiers": [uuid.UUID(int=i) for i in range(3)],
}


@pytest.mark.parametrize("kind", LABELS)
def test_any_label_can_name_series_and_their_attributes(kind, tmp_path):
    labels = LABELS[kind]
    y = pd.DataFrame({label: zinb(30, seed) for seed, label in enumerate(labels)})
    group = pd.Categorical([labels[0], labels[0], labels[1]], labels[::-1], ordered=True)
    attributes = pd.DataFrame({"group": group}, y.columns)
    panel = Panel(ComponentINGARCH(), attributes=attributes).fit(y=y)
    skcount.save(panel, tmp_path / "model.json")
    loaded = skcount.load(tmp_path / "model.json")
    assert loaded.forecast(2).mean().equals(panel.forecast(2).mean())
    assert loaded.attributes["group"].tolist() == list(group)
    assert loaded.attributes["group"].cat.ordered
    assert loaded.attributes["group"].cat.categories.tolist() == labels[::-1]


def test_other_objects_among_attributes_are_saved_as_the_text_that_was_read(tmp_path):
    y = pd.DataFrame({seed: zinb(30, seed) for seed in range(3)})
    attributes = pd.DataFrame({"shelf": [Shelf.TOP, Shelf.TOP, Shelf.BOTTOM]})
    panel = Panel(ComponentINGARCH(), attributes=attributes).fit(y=y)
    skcount.save(panel, tmp_path / "model.json")
    refitted = skcount.load(tmp_path / "model.json").fit(y=y)
    assert refitted.forecast(2).mean().equals(panel.forecast(2).mean())


def test_a_step_may_be_an_offset(tmp_path):
    model = Nowcaster(INGARCH(), max_delay=2, freq=pd.offsets.Week(weekday=5))
    skcount.save(model, tmp_path / "model.json")
    assert skcount.load(tmp_path / "model.json").freq == model.freq


def with_changed(path, tag, change):
    """Change the objects that have a tag, and mend the checksum, as a faulty tool might."""
    document = json.loads(
        path.read_text(),
        object_hook=lambda fields: fields | change if fields.get("$") == tag else fields,
    )
    path.write_text(json.dumps(document | {"sha256": saving._checksum(document["model"])}))


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            skcount.load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


ZEROS = base64.b64encode(zlib.compress(bytes(10**7))).decode()
HUGE = {"$": "tuple", "items": [10**5, 10**5]}


@pytest.mark.parametrize(
    ("tag", "change"),
    [
        ("packed", {"shape": [-1], "zlib": ZEROS}),
        ("packed", {"shape": [-1, -(10**7)], "zlib": ZEROS}),
        ("packed", {"shape": [1e7], "zlib": ZEROS}),
        ("packed", {"shape": [100], "zlib": ZEROS}),
        ("packed", {"shape": [10**12]}),
        ("packed", {"shape": "100"}),
        ("packed", {"type": "O"}),
        ("matrix", {"shape": HUGE}),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_false_size_is_refused_before_anything_is_unpacked(tag, change, tmp_path):
    touching = pd.DataFrame(1 - np.eye(2), [0, 1], [0, 1])
    members = [("a", CoupledINGARCH(touching)), ("b", INGARCH(0, 0).fit(y=zinb(100)))]
    skcount.save(CountEnsemble(members), path := tmp_path / "model.json")
    with_changed(path, tag, change)
    assert peak_of_refusal(path, "damaged") < 2 * 10**6


def test_arrays_that_fit_into_memory_only_one_by_one_are_refused_together(tmp_path, monkeypatch):
    y = pd.DataFrame({seed: zinb(100, seed) for seed in range(4)})
    skcount.save(Panel(INGARCH(0, 0)).fit(y=y), path := tmp_path / "model.json")
    with_changed(path, "packed", {"shape": [10**7], "zlib": ZEROS})
    monkeypatch.setattr(_limits, "memory", lambda: 10**9)
    assert peak_of_refusal(path, "40,000,000, above the limit.*restore it") < 2 * 10**6
