"""Each guard names a way in which the evidence may be false, and says what the steps would then have been.

A second state of the rule sees those steps, and a stop must hold there too. So a guard only ever withholds a stop,
and cannot break the guarantee.
"""
