import comtrade
import numpy as np
import pytest

from logic.line.model import DC_CHANNELS
from sv_ingest.records.comtrade import read_comtrade
from sv_ingest.records.comtrade_writer import write_comtrade
from sv_ingest.records.record import RecordError
from tests.waves import terminal, waves


@pytest.fixture
def block():
    block = terminal([waves(300)["A"]], ms=25)
    return block._replace(time_ns=block.time_ns + 123_456_789)


@pytest.fixture
def cfg(tmp_path, block):
    write_comtrade(tmp_path / "r.cfg", block, DC_CHANNELS, 96000, "North, bay\n1", 50)
    return tmp_path / "r.cfg"


def test_another_reader_agrees_with_what_we_write(cfg, block):
    theirs = comtrade.load(str(cfg), use_double_precision=True, ignore_warnings=True)
    assert theirs.analog_channel_ids == list(DC_CHANNELS)
    np.testing.assert_allclose(np.transpose(theirs.analog) * 1e3, block.values, atol=1e-3)


def test_times_keep_their_nanoseconds_and_bad_samples_stay_bad(tmp_path, block):
    block.valid[7] = block.synced[9] = False
    write_comtrade(tmp_path / "r.cfg", block, DC_CHANNELS, 96000, "A", 50)
    read = read_comtrade(tmp_path / "r.dat").block(DC_CHANNELS)
    assert (read.time_ns == block.time_ns).all()
    assert (read.valid == block.valid).all()
    assert not read.synced.any()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_usual_encoding(cfg, block, encoding):
    cfg.write_text(cfg.read_text().replace("North", "Süd"), encoding=encoding)
    assert read_comtrade(cfg).start_ns == block.time_ns[0]


def test_the_time_zone_is_taken_off(cfg, block):
    cfg.write_text(cfg.read_text().replace("\n0,0\n0,0", "\n+5h30,0\n0,0"))
    assert read_comtrade(cfg).start_ns == block.time_ns[0] - 19_800 * 10**9


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("96000,2400", "96000,9999999999", "line 9: the number of samples is 9999999999, and the limit"),
        ("96000,2400", "fast,2400", "line 9: the sample rate is 'fast'"),
        ("4,4A", "4,999999999A", "line 2: a channel count is 999999999, and the limit"),
        ("BINARY32", "PACKED", "line 12: the data format 'PACKED'"),
        (",VN,", ",VP,", "2 could be VP, none could be VN. It has #1 VP"),
        (",kA,", ",pu,", "channel IP is in 'pu', not in A or kA"),
    ],
)
def test_a_bad_record_is_refused_with_its_place_and_cause(cfg, old, new, message):
    cfg.write_text(cfg.read_text().replace(old, new))
    with pytest.raises(RecordError, match=message):
        read_comtrade(cfg).block(DC_CHANNELS)
