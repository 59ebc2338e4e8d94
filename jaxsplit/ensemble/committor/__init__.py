"""Learning the log committor, which is the ensemble's guide, in rounds of a rollout and a fit."""
