"""DAPPER's extended Kalman filter, and its two-scale experiment, on these kernels. Needs the `peers` extra."""

import dapper
import dapper.tools.progressbar
import statstoch as ss
from dapper.da_methods import EnKF, ExtKF
from dapper.mods.Lorenz96 import sakov2008
from dapper.mods.LorenzUV import wilks05

dapper.tools.progressbar.disable_progbar = True


def analysis_error(experiment, method, cycles):
    experiment.tseq.Ko = cycles
    dapper.set_seed(3000)
    method.assimilate(experiment, *experiment.simulate())
    method.stats.average_in_time()
    return method.avrgs.err.rms.a.val


system = ss.Lorenz96()
lorenz_step, jacobian, last = ss.step_function(system), ss.jacobian_function(system), {}


def remembering_step(x, t, dt):
    last["start"] = x
    return lorenz_step(x, t, dt)


# DAPPER's filter asks for the Jacobian at the end of a step, but the step's own is that at its start.
sakov2008.HMM.Dyn.model = remembering_step
sakov2008.HMM.Dyn.linear = lambda x, t, dt: jacobian(last["start"], t, dt)
print(f"Extended Kalman filter: analysis error {analysis_error(sakov2008.HMM, ExtKF(infl=10), 2000):.3f}")

for name, step in (("DAPPER", wilks05.HMM_full.Dyn.model), ("statstoch", ss.step_function(ss.TwoScaleLorenz96()))):
    wilks05.HMM_full.Dyn.model = step
    error = analysis_error(wilks05.HMM_full, EnKF("Sqrt", N=40, infl=1.05), 100)
    print(f"Two scales on {name}'s model: analysis error {error:.3f}")
