// Decides which traces are sampled, and sends their spans from a thread of its own. Spans wait in
// a bounded queue, so a slow or absent collector costs only spans.
#ifndef PGKEEL_SERVER_TELEMETRY_TRACES_TRACER_H_
#define PGKEEL_SERVER_TELEMETRY_TRACES_TRACER_H_

#include <memory>
#include <random>
#include <string>

#include "server/runtime/clock.h"
#include "server/telemetry/log.h"
#include "server/telemetry/shared_stats.h"
#include "server/telemetry/traces/span.h"

namespace pgkeel {

// All but its sending belongs to the loop.
class Tracer {
 public:
  Tracer(const TraceConfig& config, std::string database, SharedStats& stats, Log& log);
  ~Tracer();

  // For work that has no parent. It is unknown unless it is sampled.
  Trace NewTrace();
  bool Samples(const Trace& trace) const;
  // Gives the span its id, and queues it or drops it.
  void Add(Span span);
  // Has what is queued sent now, with no second try, and waits for that until `limit`.
  void Flush(TimePoint limit);

 private:
  class Sender;

  const TraceConfig& config_;
  std::mt19937_64 random_;
  std::unique_ptr<Sender> sender_;  // null while traces are off
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_TRACES_TRACER_H_
