#include "tests/bench/meter.h"

#include <unistd.h>

#include <fstream>
#include <string>

namespace pgkeel::test {
namespace {

// The time that all cores have spent other than idle.
Seconds MachineCpu() {
  std::ifstream stat("/proc/stat");
  std::string label;
  stat >> label;
  double busy = 0;
  for (int column = 0; column < 7; ++column) {
    double ticks = 0;
    stat >> ticks;
    if (column != 3 && column != 4) busy += ticks;  // idle, and waiting for a disk
  }
  return Seconds(busy / static_cast<double>(sysconf(_SC_CLK_TCK)));
}

}  // namespace

Meter::Meter(const Process* server) : server_(server), machine_cpu_(MachineCpu()) {
  if (server_ == nullptr) return;
  server_->ForgetPeak();
  server_cpu_ = server_->CpuTime();
}

Sample Meter::Finish(const Run& run, double units) const {
  Sample sample = {
      {"machine_cpu_us", Microseconds(MachineCpu() - machine_cpu_).count() / run.calls},
      {"per_second", run.calls * units / run.elapsed.count()}};
  if (server_ != nullptr) {
    sample["server_cpu_us"] = Microseconds(server_->CpuTime() - server_cpu_).count() / run.calls;
    sample["peak_mib"] = MiB(server_->PeakResidentBytes());
  }
  sample["p50_us"] = Percentile(run.latencies_us, 0.5);
  sample["p99_us"] = Percentile(run.latencies_us, 0.99);
  return sample;
}

}  // namespace pgkeel::test
