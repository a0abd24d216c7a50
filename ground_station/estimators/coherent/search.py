"""The one loop that chooses a model: iterate to convergence, make a move that raises the score, and repeat.

The score is the logarithm of the marginal likelihood, less a threshold for each step and each flux change. A move adds,
drops or shifts one of those, or moves a hyperparameter along its grid. A cold fit and an update differ only in their
start.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ground_station.estimators.coherent import flux, priors
from ground_station.estimators.coherent.linearised import Linearised, Trial
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.results import Misfit
from ground_station.estimators.timing.model import Order
from ground_station.estimators.timing.steps import STEP_THRESHOLD

NO_CONVERGENCE = "the fit did not converge"
_MARGIN = 2.0  # by which a move must raise the score, so that a marginal choice does not come and go
_CLEAR_WIN = 30.0  # far more than two stretches, left out, can change the score by
_QUIET_TIMING = 200.0  # more than a day's steps and a usual walk take from the score
_MAX_ROUNDS = 40  # an update takes one, or about five if something has happened
_MAX_ROUNDS_OF_STEPS = 10  # a step takes about three. A waveform too sharp for its template would take them for ever
_PATIENCE_ROUNDS = 2  # of Gauss–Newton, after which a misfit counts as noise even though the model is still moving
_SAME_NOISE = 1.3  # weights that change by less than this factor are not worth solving the templates again
_LINEAR_CYCLES = 0.01  # of spin phase; it turns the upper harmonics by a radian or more
_WALK_LEFT = 0.01  # of such a walk, by a phase step that is really its cause
_KINK_HZ = 3e-8  # a smaller step departs from the line between two knots by no more than the noise
_MAX_RIVALS = 30  # templates that one search tries on a misfit


def search(
    start: Trial, grid_moves: Sequence[priors.GridMove], *, priors_are_known: bool = False
) -> tuple[Linearised, Model]:
    """Return the best fit near `start`, and its model.

    The hyperparameters may make these `grid_moves`. A misfit lets them go further, unless earlier fits have fixed them.
    """
    fit, moves, rounds_since_a_move = Linearised.at(start), _Moves(grid_moves, priors_are_known), 0
    for _ in range(_MAX_ROUNDS):
        # The tolerance grows, since the levels may swing about where they would come to rest.
        has_converged = fit.step_is_small and fit.after.noise_mismatch < _SAME_NOISE ** (1 + rounds_since_a_move / 2)
        if better := next(moves.every(fit) if has_converged else moves.urgent(fit), None):
            fit, rounds_since_a_move = better, 0
        elif has_converged:
            break
        else:
            rounds_since_a_move += 1
            fit = _iterated(fit, is_patient=rounds_since_a_move <= _PATIENCE_ROUNDS)
    if not fit.step_is_small:
        raise Misfit(NO_CONVERGENCE)
    return fit, flux.annotated(fit, lambda rival: moves.improvement(fit, rival))


def score(fit: Linearised) -> float:
    model = fit.solved.model
    thresholds = STEP_THRESHOLD * fit.step_count + flux.thresholds(model, fit.data) + priors.threshold(model.priors)
    return fit.log_evidence - thresholds


def _iterated(fit: Linearised, *, is_patient: bool) -> Linearised:
    """Take the Gauss–Newton step, and measure the noise again. Only misfit that the step cannot mend may raise it."""
    solved = fit.solved
    if solved.excess_chi2 > solved.leftover.size and solved.noise_mismatch > _SAME_NOISE:
        return Linearised.at(fit.trial._replace(noise=solved.measured_noise))  # so low a noise would make it overshoot
    noise = fit.after.measured_noise
    if is_patient and not fit.step_is_small:
        noise = solved.noise.at_most(noise)
    return fit.again(noise)


class _Moves:
    """The search's moves, as methods that yield the fits with a higher score. No template is tried twice."""

    def __init__(self, grid_moves: Sequence[priors.GridMove], priors_are_known: bool) -> None:
        self._grid_moves, self._priors_are_known = grid_moves, priors_are_known
        self._improvements: dict[object, float] = {}  # of the score, by each template that has been tried
        self._has_set_the_jitter, self._rounds_of_steps = False, 0

    def urgent(self, fit: Linearised) -> Iterator[Linearised]:
        """Yield the moves allowed before convergence: templates that halve the misfit, and a large phase step."""
        if excess_chi2 := fit.solved.excess_chi2:
            yield from (one for one in self._best_freer_template(fit) if one.solved.excess_chi2 < excess_chi2 / 2)
        elif _walk_cycles(fit) > _LINEAR_CYCLES and (stepped := next(fit.neighbours(), None)):
            # Iterating with a jump in the walk trades phase with the template, too far for a later step to take back.
            is_a_jump = len(stepped.model.jumps_s) > len(fit.model.jumps_s)
            if is_a_jump and _walk_cycles(stepped) < _WALK_LEFT * _walk_cycles(fit):
                yield stepped.again(fit.solved.noise)

    def every(self, fit: Linearised) -> Iterator[Linearised]:
        """Yield the moves of every kind. Templates come before steps, since a misfit can pass for any step."""
        model = fit.solved.model
        yield from self._best_freer_template(fit)
        if not all(change.is_shaped for change in model.flux_changes):
            yield from self._better(fit, [*priors.with_typical_damping(model), *flux.reshapings(fit)])
        if fit.spin.levels.has_a_large_walk:
            yield from self._freer(fit)
        if self._rounds_of_steps < _MAX_ROUNDS_OF_STEPS and (stepped := next(self._with_other_steps(fit), None)):
            self._rounds_of_steps += 1
            yield stepped
        # Only now is the walk known to be no step.
        noise = fit.solved.noise.allowing_for(fit.spin.walk, fit.spin.evidence.mean_walk(fit.spin.levels), fit.data)
        if noise and not self._has_set_the_jitter:
            self._has_set_the_jitter = True
            yield fit.again(noise)
        on_the_grid = [rival for move in self._grid_moves for rival in move(model)]
        yield from self._better(fit, [*flux.removals(fit), *flux.shifts(fit), *on_the_grid])

    def improvement(self, fit: Linearised, rival: Model) -> float:
        list(self._better(fit, [rival]))
        return self._improvements[_choices(rival)]

    def _better(self, fit: Linearised, rivals: Sequence[Model]) -> Iterator[Linearised]:
        """Try each of the templates that has not been tried, and note what it does to the score."""
        for model in (model for model in rivals if _choices(model) not in self._improvements):
            rival = fit.rival(model, within=_most_from_the_timing(fit, model))
            self._improvements[_choices(model)] = improvement = score(rival) - score(fit) if rival else -math.inf
            if rival and improvement > _margin(fit, rival):
                self._improvements.setdefault(_choices(fit.solved.model), -improvement)
                yield rival
            del rival  # before the next is made, since each can take hundreds of megabytes

    def _best_freer_template(self, fit: Linearised) -> Iterator[Linearised]:
        """Take the best of the freer templates, for a waveform that misfits."""
        if fit.solved.waveform_misfits and len(self._improvements) < _MAX_RIVALS:
            model = fit.solved.model
            # Young templates are loose, and hide so much of a change that its size cannot be guessed from the rest.
            additions = flux.additions(fit, least_size=0.0 if self._priors_are_known else flux.TYPICAL_SIZE)
            freer = [*additions, *flux.shifts(fit, every=True), *flux.widenings(fit)]
            # Strong damping can imitate a flux change that is missing or misplaced.
            if not self._priors_are_known and all(change.is_shaped for change in model.flux_changes):
                freer += priors.much_wider(model)
            if best := max(self._better(fit, [flux.reopened(rival) for rival in freer]), key=score, default=None):
                yield best

    def _freer(self, fit: Linearised) -> Iterator[Linearised]:
        """Yield the wider templates that score better. Steps or a large walk can hide one that is too stiff."""
        return self._better(fit, [*flux.widenings(fit), *priors.wider(fit.solved.model)])

    def _with_other_steps(self, fit: Linearised) -> Iterator[Linearised]:
        """Change the steps while that raises the score, and only then solve the templates again."""
        best = fit
        while better := next((other for other in best.neighbours() if score(other) > score(best) + _MARGIN), None):
            if better.step_count > fit.step_count:
                yield from self._freer(fit)
            # Knots that are far apart round a step off, and it can then lose to its echo in another lap.
            kinks_s = [s.time_s for s in better.spin.steps if s.order == Order.FREQUENCY and abs(s.size) > _KINK_HZ]
            if rounded_s := [at_s for at_s in (*better.model.jumps_s, *kinks_s) if not fit.has_fine_knots_at(at_s)]:
                yield best.with_finer_knots(rounded_s)
            best = better
            if not best.step_is_small:
                break
        if best is not fit:
            # The stretches beside a phase or gain step are left out, which can undo a narrow win.
            refitted = best.again(fit.solved.noise)
            if score(best) - score(fit) > _CLEAR_WIN or score(refitted) > score(fit):
                yield refitted


def _walk_cycles(fit: Linearised) -> float:
    return float(np.ptp(fit.model.spin.walk_at(fit.knots_s)))


def _choices(model: Model) -> object:
    """Return what decides the templates' columns, for telling whether two models differ in that."""
    return model.priors, tuple((change.time_s, change.expected_size, change.falloff) for change in model.flux_changes)


def _most_from_the_timing(fit: Linearised, rival: Model) -> float:
    """Bound what another timing model could win back for a rival. That is little if only the rival's priors differ."""
    ours, theirs = ([change.time_s for change in model.flux_changes] for model in (fit.solved.model, rival))
    is_at_rest = fit.step_is_small and not fit.spin.levels.has_a_large_walk
    return _QUIET_TIMING if is_at_rest and ours == theirs else math.inf


def _margin(fit: Linearised, rival: Linearised) -> float:
    """Return the rise in score that a rival needs. With damping, a narrower prior needs 1 for each column it saves.

    The likeliest prior is too narrow for the sharpest part of the waveform, which then looks like a step.
    """
    model = rival.solved.model
    is_on_the_grid = len(model.flux_changes) == len(fit.solved.model.flux_changes) and model.damping > 0
    return max(_MARGIN, fit.solved.column_count - rival.solved.column_count) if is_on_the_grid else _MARGIN
