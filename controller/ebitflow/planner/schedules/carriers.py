"""Lays out a sized protocol whose pairs its ends share among requests.

No id in it names a request but those of the deliveries. So requests come and go while its pairs
are under way, and its repeaters get no new schedule for that. Its name is that of the kind of
request whose protocol it is. So its ids do change, and its waiting pairs are lost, when the last
request of that kind ends, or when one comes that it cannot serve and whose protocols serve all.
"""

from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.resources import Share
from ebitflow.planner.schedules.flows import flow_id_of
from ebitflow.planner.schedules.reserved import Layout, Part
from ebitflow_api.messages import schedule as api

_BURST = 8
"""A paced request may fall so many pairs behind by chance, and those of a frame by its turns."""


def carrier_parts(evaluator: Evaluator, share: Share) -> list[Part]:
    """From the share of any of its requests. The last part's flow is the carrier."""
    turn = share.column.turn
    assert turn is not None
    *parts, last = Layout(evaluator, turn.carrier, "", share._replace(rate_hz=turn.rate_hz)).parts()
    return [*parts, last._replace(flow=last.flow._replace(use="share", request=""))]


def delivery_from(carrier: api.Flow, request: str, owner: str, share: Share) -> api.Flow:
    turn, rate_hz = share.column.turn, share.rate_hz
    assert turn is not None and carrier.waiting is not None
    part = min(1.0, (turn.offered_hz or rate_hz) / turn.rate_hz)
    waiting = carrier.waiting._replace(share=part, carrier=carrier.id)
    if turn.offered_hz:
        waiting = waiting._replace(max_rate_hz=rate_hz, burst=_BURST + rate_hz * turn.frame_s)
    return carrier._replace(
        id=flow_id_of(carrier.id, request, owner),
        use="deliver",
        rate_hz=max(rate_hz, 1e-12),
        request=request,
        owner=owner,
        waiting=waiting,
    )
