package pgkeel

import (
	"context"

	"go.opentelemetry.io/otel/trace"
)

// traceparent returns the W3C form of the context's OpenTelemetry span, or "" if it has none.
func traceparent(ctx context.Context) string {
	span := trace.SpanContextFromContext(ctx)
	if !span.IsValid() {
		return ""
	}
	return "00-" + span.TraceID().String() + "-" + span.SpanID().String() + "-" + span.TraceFlags().String()
}
