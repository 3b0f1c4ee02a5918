"""DAPPER's sakov2008 experiment, on DAPPER's Lorenz-96 and on this package's. Needs the `peers` extra."""

import time

import dapper
import dapper.tools.progressbar
import statstoch as ss
from dapper.da_methods import EnKF
from dapper.mods.Lorenz96 import step as dapper_step
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True
HMM.tseq.Ko = 4000
dapper.set_seed(3000)
truth, observations = HMM.simulate()

for name, step in (("DAPPER", dapper_step), ("statstoch", ss.step_function(ss.Lorenz96()))):
    calls = []

    def timed(x, t, dt, step=step, calls=calls):
        began = time.perf_counter()
        result = step(x, t, dt)
        calls.append(time.perf_counter() - began)
        return result

    HMM.Dyn.model = timed
    dapper.set_seed(3001)
    method = EnKF("Sqrt", N=24, infl=1.013, rot=True)
    began = time.perf_counter()
    method.assimilate(HMM, truth, observations)
    seconds = time.perf_counter() - began
    method.stats.average_in_time()
    error = method.avrgs.err.rms.a.val
    print(f"{name}: analysis error {error:.3f}; {sum(calls):.2f} s in the model, {seconds:.1f} s in all")
