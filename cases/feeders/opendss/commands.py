"""What becomes of each command and option of OpenDSS. One that is not listed here never reaches the engine."""

# Passed on without their arguments, since they take none.
PLAIN = frozenset({"calcvoltagebases", "makebuslist", "reprocessbuses", "allocateloads", "setloadandgenkv"})
# They change the circuit, so leaving them out would judge another one; and they write files or run script of their own.
REFUSED = frozenset(
    {"reconductor", "rephase", "reduce", "remove", "makeposseq", "estimate", "capacity", "obfuscate", "newactor"}
    | {"clone", "connect", "disconnect"}
)
OPTIONS = frozenset(
    {"voltagebases", "defaultbasefrequency", "basefrequency", "frequency", "earthmodel", "longlinecorrection"}
    | {"cktmodel", "loadmult", "genmult", "year", "%growth", "allocationfactors", "cfactors", "%normal"}
    | {"allowduplicates", "algorithm", "tolerance"}
)
# Passed on up to this, so that a model that never settles cannot run for ever.
ITERATIONS, MOST_ITERATIONS = frozenset({"maxiterations", "maxcontroliter", "numallociterations"}), 1000
# A solution mode of these beginnings follows that kind of shape.
SHAPE_MODES = {"da": "daily", "y": "yearly", "du": "duty"}
