package dev.pgkeel;

import dev.pgkeel.v1.DatabaseServiceGrpc;
import io.grpc.CallOptions;
import io.grpc.Channel;
import io.grpc.ClientCall;
import io.grpc.ClientInterceptor;
import io.grpc.ForwardingClientCall.SimpleForwardingClientCall;
import io.grpc.Metadata;
import io.grpc.MethodDescriptor;
import io.opentelemetry.api.trace.Span;
import io.opentelemetry.api.trace.SpanContext;
import java.util.List;
import java.util.Set;

/** Sends the current OpenTelemetry span as a call's traceparent header, unless it has one. */
final class TraceHeader implements ClientInterceptor {
  private static final Metadata.Key<String> KEY =
      Metadata.Key.of("traceparent", Metadata.ASCII_STRING_MARSHALLER);
  // A header would put all that these streams ever carry into one trace. Their messages have a
  // field for it.
  private static final Set<String> LONG_LIVED =
      Set.of(
          DatabaseServiceGrpc.getSessionMethod().getFullMethodName(),
          DatabaseServiceGrpc.getMultiplexMethod().getFullMethodName());

  private TraceHeader() {}

  /** Empty if the program lacks OpenTelemetry's API, which is an optional dependency. */
  static List<ClientInterceptor> ifAvailable() {
    try {
      Span.getInvalid();
      return List.of(new TraceHeader());
    } catch (NoClassDefFoundError absent) {
      return List.of();
    }
  }

  @Override
  public <Q, R> ClientCall<Q, R> interceptCall(
      MethodDescriptor<Q, R> method, CallOptions options, Channel next) {
    ClientCall<Q, R> call = next.newCall(method, options);
    SpanContext span = Span.current().getSpanContext();
    if (!span.isValid() || LONG_LIVED.contains(method.getFullMethodName())) return call;
    String parent =
        String.join("-", "00", span.getTraceId(), span.getSpanId(), span.getTraceFlags().asHex());
    return new SimpleForwardingClientCall<>(call) {
      @Override
      public void start(ClientCall.Listener<R> listener, Metadata headers) {
        if (!headers.containsKey(KEY)) headers.put(KEY, parent);
        super.start(listener, headers);
      }
    };
  }
}
