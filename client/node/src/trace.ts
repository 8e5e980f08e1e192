// The program's OpenTelemetry context, if it has installed @opentelemetry/api.
import { createRequire } from "node:module";

import type * as OpenTelemetry from "@opentelemetry/api";

let api: typeof OpenTelemetry | undefined;
try {
  // An awaited import() would stop CommonJS programs from requiring this package.
  api = createRequire(import.meta.url)("@opentelemetry/api") as typeof OpenTelemetry;
} catch {
  // It is optional.
}

/** The W3C header of the active span, or no header. */
export function traceHeaders(): Record<string, string> {
  const span = api?.trace.getSpanContext(api.context.active());
  if (!span || !api?.trace.isSpanContextValid(span)) return {};
  return { traceparent: `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, "0")}` };
}
