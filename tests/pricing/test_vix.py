import numpy as np
import pytest

from nsde_risk.errors import InputError
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.vix import Term, cboe_term, cboe_vix, vix_index, vix_weights

K = np.arange(0.503, 2, 0.005)


def flat_calls(vol, tau):
    return black.call_price(np.log(K), vol * np.sqrt(tau))


def lattice_of(*days):
    size = len(days) * len(K)
    return Lattice(np.repeat(days, len(K)) * 1.0, np.tile(np.log(K), len(days)), ("",) * size)


def flat_quotes(tau):
    calls = flat_calls(0.2, tau)
    puts = black.time_value(np.log(K), 0.2 * np.sqrt(tau)) + np.maximum(K - 1, 0)
    return np.column_stack([calls, calls]), np.column_stack([puts, puts])


def test_white_paper(shared_data):
    terms = []
    for name, minutes, rate in (("near", 35924, 0.000305), ("next", 46394, 0.000286)):
        quotes = np.loadtxt(shared_data / f"vix{name}term.dat")
        terms.append(cboe_term(quotes[:, 0], quotes[:, 1:3], quotes[:, 3:], minutes / 525600, rate))
    assert [term.forward for term in terms] == pytest.approx([1962.8999562, 1962.4000606], abs=1e-7)
    assert cboe_vix(*terms) == pytest.approx(13.685821, abs=1e-6)


def test_quotes_and_lattice_agree_and_recover_a_flat_volatility():
    tau = 30 / 365
    term = cboe_term(K, *flat_quotes(tau), tau, 0.0)
    index = vix_index(lattice_of(30, 60), np.append(flat_calls(0.2, tau), flat_calls(0.3, 2 * tau)))
    assert term.forward == pytest.approx(1.0)
    assert index == pytest.approx(100 * np.sqrt(term.variance))
    assert index == pytest.approx(20, abs=0.02)


def test_two_zero_bids_in_a_row_end_the_strip():
    calls, puts = flat_quotes(1.0)
    calls[[120, 130, 131], 0] = 0
    kept = np.delete(np.arange(130), 120)
    assert cboe_term(K, calls, puts, 1.0, 0.0) == cboe_term(
        K[kept], calls[kept], puts[kept], 1.0, 0.0
    )


def test_total_variance_is_interpolated_to_thirty_days_but_not_extrapolated():
    def index(near, following):
        calls = np.append(flat_calls(0.2, near / 365), flat_calls(0.3, following / 365))
        return vix_index(lattice_of(near, following), calls[None])

    assert index(20, 40) == pytest.approx([100 * np.sqrt((0.4 + 1.8) / 30)], abs=0.02)
    assert index(91, 182) == pytest.approx([20], abs=0.02)


def test_weights_give_the_change_of_variance():
    change = vix_weights(K, 0.1) @ (flat_calls(0.3, 0.1) - flat_calls(0.2, 0.1))
    assert change == pytest.approx(0.3**2 - 0.2**2, rel=1e-6)


def test_bad_input_is_refused():
    calls, puts = flat_quotes(0.1)
    with pytest.raises(InputError, match="increasing strikes"):
        vix_weights(K[::-1], 0.1)
    with pytest.raises(InputError, match="are bid"):
        cboe_term(K, 0 * calls, puts, 0.1, 0.0)
    with pytest.raises(InputError, match="near term"):
        cboe_vix(Term(0.1, 1, 0.04), Term(0.1, 1, 0.04))
