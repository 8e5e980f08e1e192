"""The program's OpenTelemetry context. The driver never imports that package itself."""

import sys


def current_traceparent() -> str:
    """The W3C form of the calling thread's or task's span, or empty if it has none."""
    # The function is also missing while another thread is still importing the module.
    current_span = getattr(sys.modules.get("opentelemetry.trace"), "get_current_span", None)
    if current_span is None or not (span := current_span().get_span_context()).is_valid:
        return ""
    return f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"
