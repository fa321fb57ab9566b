from tests.support import in_new_process

COMPILED = """
from airpool.kernels import elementary, symbol_fft
from airpool.mac.digital import ofdma
from airpool.phy.air import cyclic_filters, cyclic_uplink, meter
from airpool.phy.modem import ldpc, ldpc_decoder, qam
from airpool.simulation.running import warm_up
from tests.support import ANALOG, DIGITAL, table
kernels = [symbol_fft._transform, ofdma._equalise, cyclic_filters._fill, cyclic_uplink._transmit]
kernels += [cyclic_uplink._chains, ldpc._parity, ldpc_decoder.decode_layered, qam._demap]
kernels += [ofdma._weave, ofdma._deal, elementary._column_norms, elementary._squared_sizes]
kernels += [meter._peaks_and_energies]
warm_up._touch_kernels()
print(*(len(each.signatures) for each in kernels))
table(ANALOG, DIGITAL, {"rounds": 1, "source.size": 2048})
print(*(len(each.signatures) for each in kernels))
"""


def test_what_is_compiled_ahead_is_what_a_run_then_uses():
    assert in_new_process(COMPILED).split() == ["1"] * 26


BESIDE = """
import numba, numpy as np
from airpool.kernels import compiling

def ones(count):
    return np.ones(min(count, 5), np.complex64) * 2j

print(compiling._KNOWN_NUMBA, numba.njit(ones, pipeline_class=compiling.Compiler)(9).sum())
print(numba.njit(ones)(9).sum(), compiling.Compiler.has_run)
"""


def test_a_users_own_numba_functions_still_compile_from_what_our_compiler_left():
    assert in_new_process(BESIDE).split() == ["True", "10j", "10j", "True"]
