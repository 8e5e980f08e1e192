#include "server/telemetry/traces/span.h"

#include <algorithm>
#include <string_view>

#include "otlp.pb.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxAttributeBytes = 2000;

std::string BigEndian(std::uint64_t number) {
  std::string bytes;
  for (int shift = 56; shift >= 0; shift -= 8) bytes += static_cast<char>(number >> shift);
  return bytes;
}

template <typename Holder>
otlp::Attribute::Value& AddAttribute(Holder& holder, std::string_view key) {
  otlp::Attribute& attribute = *holder.add_attributes();
  attribute.set_key(std::string(key));
  return *attribute.mutable_value();
}

template <typename Holder>
void AddText(Holder& holder, std::string_view key, std::string_view text) {
  if (!text.empty()) AddAttribute(holder, key).set_text(ClipUtf8(text, kMaxAttributeBytes));
}

void EncodeSpan(const Span& span, const std::string& database, otlp::Span& out) {
  out.set_trace_id(BigEndian(span.trace.high) + BigEndian(span.trace.low));
  out.set_span_id(BigEndian(span.id));
  if (span.trace.parent != 0) out.set_parent_span_id(BigEndian(span.trace.parent));
  out.set_name(span.summary.empty() ? std::string(Name(span.rpc)) : span.summary);
  out.set_kind(otlp::Span::KIND_CLIENT);
  const Duration end = span.end.time_since_epoch();
  out.set_start_time_unix_nano((end - span.taken).count());
  out.set_end_time_unix_nano(end.count());

  AddText(out, "db.system.name", "postgresql");
  AddText(out, "db.namespace", database);
  AddText(out, "db.query.text", span.sql);
  AddText(out, "db.query.summary", span.summary);
  if (span.statements > 1)
    AddAttribute(out, "db.operation.batch.size").set_integer(static_cast<int>(span.statements));
  AddText(out, "pgkeel.rpc", Name(span.rpc));
  AddText(out, "pgkeel.caller", span.caller);
  AddAttribute(out, "pgkeel.queue_seconds")
      .set_real(std::chrono::duration<double>(span.queued).count());
  AddAttribute(out, "pgkeel.attempts").set_integer(span.attempts);
  if (span.code == v1::FAILURE_CODE_UNSPECIFIED) return;
  out.mutable_status()->set_code(otlp::Span::Status::CODE_ERROR);
  AddText(out, "error.type", span.sqlstate.empty() ? Name(span.code) : span.sqlstate);
  AddText(out, "db.response.status_code", span.sqlstate);
  AddText(out, "pgkeel.failure_code", Name(span.code));
  if (span.outcome != v1::OUTCOME_UNSPECIFIED) AddText(out, "pgkeel.outcome", Name(span.outcome));
}

}  // namespace

std::string EncodeSpans(std::span<const Span> spans, const TraceConfig& config,
                        const std::string& database) {
  otlp::Request request;
  otlp::ResourceSpans& all = *request.add_resource_spans();
  for (const auto& [key, text] : config.resource) AddText(*all.mutable_resource(), key, text);
  if (!config.resource.contains("service.version"))
    AddText(*all.mutable_resource(), "service.version", PGKEEL_VERSION);
  otlp::ScopeSpans& scoped = *all.add_scope_spans();
  scoped.mutable_scope()->set_name("pgkeel");
  scoped.mutable_scope()->set_version(PGKEEL_VERSION);
  for (const Span& span : spans) EncodeSpan(span, database, *scoped.add_spans());
  return request.SerializeAsString();
}

std::size_t RejectedSpans(const std::string& response) {
  otlp::Response parsed;
  if (!parsed.ParseFromString(response)) return 0;
  return std::max<std::int64_t>(parsed.partial_success().rejected_spans(), 0);
}

}  // namespace pgkeel
