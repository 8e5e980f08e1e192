// Turns one run into a Sample.
#ifndef PGKEEL_TESTS_BENCH_METER_H_
#define PGKEEL_TESTS_BENCH_METER_H_

#include <chrono>
#include <vector>

#include "tests/bench/report.h"
#include "tests/support/expectations.h"
#include "tests/support/process.h"

namespace pgkeel::test {

using Seconds = std::chrono::duration<double>;
using Microseconds = std::chrono::duration<double, std::micro>;

// What a client saw.
struct Run {
  double calls = 0;
  Seconds elapsed{};
  std::vector<double> latencies_us;
};

inline Run OneCall(Seconds elapsed) {
  return {.calls = 1, .elapsed = elapsed, .latencies_us = {Microseconds(elapsed).count()}};
}

inline double MiB(std::size_t bytes) { return static_cast<double>(bytes) / kMiB; }

// Measures from its construction. `server` is PgBouncer or pgkeel, or null with neither.
class Meter {
 public:
  explicit Meter(const Process* server);

  // The rate counts `units` statements or rows for each call; the rest is by the call.
  Sample Finish(const Run& run, double units) const;

 private:
  const Process* server_;
  Seconds server_cpu_{};
  Seconds machine_cpu_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_METER_H_
