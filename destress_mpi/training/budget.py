"""How much of its budget a run has spent, how many more outer loops fit, and how the step falls meanwhile."""

from ..algorithms.base import Method
from ..progress import Progress
from ..storage.checkpoints import Checkpoint, Handover
from ..storage.record import Closing
from .ledger import Ledger
from .plan import Plan, Spending


class Budget:
    """All ranks come to the same answers, with no collective."""

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self._plan = plan
        self._ledger = ledger
        self.costliest_loop = Spending(outer_loops=1, rounds=0, gradients=0)  # so far
        self._finishing_bytes = plan.averaging.finishing_bytes
        # An earlier result of this outer loop. It counts once the run goes on; until then the next result is the same.
        self.earlier_result: Closing | None = None

    def save(self, checkpoint: Checkpoint) -> None:
        checkpoint.shared["dearest"] = self.costliest_loop

    def restore(self, checkpoint: Checkpoint | Handover) -> None:
        self.costliest_loop = Spending(*checkpoint.shared["dearest"])
        closing = self._plan.closing
        if closing and closing.outer == checkpoint.shared["progress"]["outer"]:
            self.earlier_result = closing

    def begin_loop(self) -> None:
        if self.earlier_result:
            self._ledger.add(self.earlier_result)
            self.earlier_result = None

    def spent(self, progress: Progress) -> Spending:
        """The bytes that will form the result are as good as spent."""
        bytes_sent = self._ledger.mean_bytes_sent + self._finishing_bytes
        if self.earlier_result:
            bytes_sent += self.earlier_result.bytes_sent
        return Spending(progress.outer, progress.rounds, progress.gradients, bytes_sent)

    def note_loop(self, before: Progress, after: Progress) -> None:
        loop = Spending(1, after.rounds - before.rounds, after.gradients - before.gradients)
        self.costliest_loop = self.costliest_loop.at_least(loop)

    def loop_price(self, method: Method) -> Spending:
        """The most that the next outer loop can take."""
        cost = method.cost()
        price = self.costliest_loop
        if cost is not None:
            stated = self._plan.loop_price(cost)
            price = stated._replace(gradients=max(stated.gradients, price.gradients))  # if it says too little
        round_bytes = self._ledger.traffic.widest_message * self._plan.averaging.network.mean_degree
        return price._replace(bytes_sent=price.rounds * round_bytes)

    def loops_left(self, progress: Progress, method: Method) -> int:
        return self._plan.budget.loops_after(self.spent(progress), self.loop_price(method))

    def share_spent(self, progress: Progress) -> float:
        """Of the budget that is nearest to its end."""
        return self._plan.budget.share_used(self.spent(progress), self.costliest_loop, way=0)

    def step_factors(self, progress: Progress, method: Method) -> list[float]:
        """The schedule's factor for each of the next outer loop's repeats."""
        plan = self._plan
        spent = self.spent(progress)
        price = self.loop_price(method)
        factors = []
        for repeat in range(plan.repeats):
            steps = (progress.outer * plan.repeats + repeat) * method.inner_steps
            middle = (repeat + 0.5) / plan.repeats
            factors.append(plan.schedule.factor(steps, plan.budget.share_used(spent, price, middle)))
        return factors

    def overrun(self, progress: Progress, method: Method) -> tuple[str, float] | None:
        """The option of a budget that the first outer loop has broken, and what the loop took.

        Set-up has ruled that out, as far as the method states its cost. Bytes are never sent beyond the budget.
        """
        spent = self.spent(progress)
        budget = self._plan.budget
        if method.cost() is None and spent.rounds > budget.rounds:
            return "max_rounds", spent.rounds
        if method.cost() is None and spent.gradients > budget.gradients:
            return "max_gradients", spent.gradients
        return None
