#include "tests/bench/race.h"

#include <map>
#include <stdexcept>
#include <utility>

#include "tests/bench/pgbench.h"
#include "tests/bench/workloads.h"

namespace pgkeel::test {
namespace {

using Rounds = std::map<std::string, std::vector<Sample>>;  // by contender

std::vector<double> BestRates(const Rounds& samples, const std::string& contender) {
  std::vector<double> best;
  for (const auto& [name, rounds] : samples) {
    if (name.substr(0, name.find(':')) != contender) continue;
    std::vector<double> rates;
    for (const Sample& round : rounds) rates.push_back(round.at("per_second"));
    if (best.empty() || Percentile(rates, 0.5) > Percentile(best, 0.5)) best = rates;
  }
  return best;
}

}  // namespace

// It can work by luck on one that does not track them, unless there are more clients than
// connections.
bool KeepsPreparedStatements(const std::string& url) {
  try {
    RunScript({url, "prepared", 2 * kPoolSize}, PointSelectScript().timed, 1s);
    return true;
  } catch (const std::runtime_error&) {
    return false;
  }
}

std::string ResettingTuning() {
  return "default_pool_size = " + std::to_string(kPoolSize) +
         "\nserver_reset_query = DISCARD ALL\nserver_reset_query_always = 1\n";
}

std::function<Run(bool)> Repeated(const Rig& rig, std::function<Run()> once) {
  return [&rig, once = std::move(once)](bool warming_up) {
    Run all;
    while (all.elapsed < (warming_up ? 1s : rig.round_length())) {
      const Run one = once();
      all.calls += one.calls;
      all.elapsed += one.elapsed;
      all.latencies_us.push_back(one.latencies_us.front());
    }
    return all;
  };
}

void CountCalls(std::vector<Contender>& contenders, double& total) {
  for (Contender& contender : contenders) {
    contender.run = [&total, inner = contender.run](bool warming_up) {
      Run run = inner(warming_up);
      total += run.calls;
      return run;
    };
  }
}

void Race(const Rig& rig, const std::string& work, const std::vector<Contender>& contenders,
          const std::vector<Ratio>& ratios, Report& report, int parts) {
  for (const Contender& contender : contenders) contender.run(/*warming_up=*/true);
  Rounds samples;
  for (int round = 0; round < rig.rounds() * parts; ++round) {
    for (std::size_t turn = 0; turn < contenders.size(); ++turn) {
      const Contender& contender = contenders[(round + turn) % contenders.size()];
      const Meter meter(contender.server);
      const Run run = contender.run(/*warming_up=*/false);
      samples[contender.name].push_back(meter.Finish(run, contender.units));
    }
  }
  for (const Contender& contender : contenders) {
    report.AddRounds(work, contender.name, samples[contender.name]);
  }
  for (const Ratio& ratio : ratios) {
    std::vector<double> rounds = BestRates(samples, ratio.of);
    const std::vector<double> theirs = BestRates(samples, ratio.against);
    for (std::size_t i = 0; i < rounds.size(); ++i) rounds[i] /= theirs.at(i);
    report.AddRatio(ratio.name, rounds, ratio.target);
  }
}

}  // namespace pgkeel::test
