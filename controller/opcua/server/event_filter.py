"""Which events a client gets, and which of their fields: the EventFilter of Part 4."""

from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.data_filter import DecodedDataFilter
from controller.opcua.server.events import Field, Notification, event_type
from controller.opcua.server.filter_operators import OPERATORS

Codes = ua.StatusCodes
MAX_SELECT_CLAUSES = MAX_WHERE_OPERANDS = 500
Operand = Callable[[Notification, list[Any]], Any]  # takes the event and the values of the elements


class FilterRefused(ServiceError):
    def __init__(self, code: int, result: Any) -> None:
        super().__init__(code)
        self.result = result


class EventFilter:
    def __init__(self, space: Any, asked: Any) -> None:
        if not isinstance(asked, ua.EventFilter):
            is_for_data = isinstance(asked, DecodedDataFilter | ua.AggregateFilter)
            raise ServiceError(Codes.BadFilterNotAllowed if is_for_data else Codes.BadMonitoredItemFilterInvalid)
        self._space, self._where = space, asked.WhereClause.Elements
        operands = sum(max(len(element.FilterOperands or ()), 1) for element in self._where)
        if len(asked.SelectClauses) > MAX_SELECT_CLAUSES or operands > MAX_WHERE_OPERANDS:
            raise ServiceError(Codes.BadMonitoredItemFilterUnsupported)
        self.fields: list[Field | None] = []
        self._elements: list[tuple[Callable[..., Any], list[Operand]]] = []
        selected = [self._add_field(clause) for clause in asked.SelectClauses]
        elements = [self._add_element(index) for index in range(len(self._where))]
        faults = {element.StatusCode.value for element in elements} - {Codes.Good}
        self.result = None  # Part 4 leaves it out when all is well
        if faults or not all(self.fields):
            self.result = ua.EventFilterResult(selected, [], ua.ContentFilterResult(elements if faults else []))
        if faults == {Codes.BadFilterOperatorUnsupported}:
            raise FilterRefused(Codes.BadMonitoredItemFilterUnsupported, self.result)
        if faults or not any(self.fields):
            raise FilterRefused(Codes.BadMonitoredItemFilterInvalid, self.result)

    def passes(self, event: Notification) -> bool:
        if event.is_marker or not self._elements:
            return True
        values: list[Any] = [None] * len(self._elements)
        for index in reversed(range(len(values))):  # an element refers only to later ones
            apply, operands = self._elements[index]
            values[index] = apply(*(operand(event, values) for operand in operands))
        return values[0] is True

    def select(self, event: Notification) -> list[Any]:
        return [field.of(event) if field else ua.Variant() for field in self.fields]

    def _add_field(self, clause: Any) -> Any:
        try:
            self.fields.append(Field(self._space, clause))
        except ServiceError as error:
            self.fields.append(None)
            return ua.StatusCode(error.code)
        return ua.StatusCode()

    def _add_element(self, index: int) -> Any:
        given, operator = self._where[index].FilterOperands or (), OPERATORS.get(self._where[index].FilterOperator)
        if operator is None:
            return ua.ContentFilterElementResult(ua.StatusCode(Codes.BadFilterOperatorUnsupported))
        if len(given) < operator.operands or (len(given) > operator.operands and not operator.takes_more):
            return ua.ContentFilterElementResult(ua.StatusCode(Codes.BadFilterOperandCountMismatch))
        operands, statuses = [], []
        for operand in given:
            try:
                operands.append(self._operand(index, operand))
                statuses.append(ua.StatusCode())
            except ServiceError as error:
                statuses.append(ua.StatusCode(error.code))
        if len(operands) < len(given):
            return ua.ContentFilterElementResult(ua.StatusCode(Codes.BadFilterOperandInvalid), statuses)
        self._elements.append((operator.apply, operands))
        return ua.ContentFilterElementResult()

    def _operand(self, index: int, operand: Any) -> Operand:
        if self._where[index].FilterOperator == ua.FilterOperator.OfType:
            if not (isinstance(operand, ua.LiteralOperand) and isinstance(operand.Value.Value, ua.NodeId)):
                raise ServiceError(Codes.BadFilterOperandInvalid)
            kind = event_type(self._space, operand.Value.Value)
            return lambda event, _: kind in event.types
        if isinstance(operand, ua.LiteralOperand):
            return lambda *_: operand.Value.Value
        if isinstance(operand, ua.ElementOperand):
            if not index < operand.Index < len(self._where):
                raise ServiceError(Codes.BadFilterElementInvalid)
            return lambda _, values: values[operand.Index]
        if isinstance(operand, ua.AttributeOperand):  # not meant for events, but some clients send it
            path = [step.TargetName for step in operand.BrowsePath.Elements]
            operand = ua.SimpleAttributeOperand(operand.NodeId, path, operand.AttributeId, operand.IndexRange)
        if not isinstance(operand, ua.SimpleAttributeOperand):
            raise ServiceError(Codes.BadFilterOperandInvalid)
        field = Field(self._space, operand)
        return lambda event, _: field.of(event).Value
