"""Track finding: deciding which hits of an event come from the same particle.

An event with at most one hit in each layer is taken as one track. Any other event is searched with
a combinatorial Kalman filter: a partial track predicts where it crosses the next plane, and splits
into one branch for each hit near that prediction. Each finished branch is a *candidate*, whose
score is the log odds that it is a real track. Ambiguity resolution then picks the candidates that
share no hit and have the highest total score.

In the order in which to read them:

    tracker     the entry point for the rest of the program
    finder      `find_tracks`: from the hits of many events to their tracks
    lone        the fast path for events with one particle
    model       what the search expects of a track; `optics` adds scattering and the field
    rounds      the search of one event, with more holes allowed in each round
    search      the combinatorial Kalman filter, which lists the candidates
    kalman      its prediction and its update
    acceptance  the probability that a track crosses a sensor
    scoring     a candidate's score
    ambiguity   the choice among candidates that share hits
    under_test  attaching the hits of planes under test
    fakes       marking tracks whose hits do not come from one particle
    settings    measuring the beam, the efficiencies and the noise for the search
"""
