"""libroadrunner's rates at random states and times, as JSON: `FILE STATES`.

It needs a process of its own, since its libsbml and its LLVM clash with ours.
"""

import json
import sys

import numpy as np
import roadrunner

if __name__ == "__main__":
    runner = roadrunner.RoadRunner(sys.argv[1])
    model = runner.model
    species = [x for x in model.getFloatingSpeciesIds() if x not in runner.getAssignmentRuleIds()]
    rng = np.random.default_rng(0)
    states = []
    for _ in range(int(sys.argv[2])):
        amounts = np.floor(10 ** rng.uniform(-0.5, 4, len(species)))
        time = rng.uniform(3540, 3720)  # The pulse of BioModels 286 is the middle third.
        model.setTime(time)
        for name, amount in zip(species, amounts, strict=True):
            model[name] = amount
        rates = dict(zip(model.getReactionIds(), model.getReactionRates().tolist(), strict=True))
        states.append([time, dict(zip(species, amounts.tolist(), strict=True)), rates])
    print(json.dumps(states))
