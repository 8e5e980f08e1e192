// Runs contenders in turn, and reports their figures and ratios.
#ifndef PGKEEL_TESTS_BENCH_RACE_H_
#define PGKEEL_TESTS_BENCH_RACE_H_

#include <functional>
#include <string>
#include <vector>

#include "tests/bench/meter.h"
#include "tests/bench/rig.h"

namespace pgkeel::test {

struct Contender {
  std::string name;
  const Process* server;  // null for a direct connection
  std::function<Run(bool warming_up)> run;
  double units = 1;  // statements or rows in a call
};

// The rate of the contender `of` over that of `against`. Where one is entered several times,
// as "against:mode", the mode with the best median counts.
struct Ratio {
  std::string name;
  std::string against;
  Target target;
  std::string of = "pgkeel";
};

// Of the PgBouncer at this URL.
bool KeepsPreparedStatements(const std::string& url);
// For a PgBouncer that resets each connection after each transaction.
std::string ResettingTuning();

// Repeats work that is over too quickly to time well, until a round is full.
std::function<Run(bool warming_up)> Repeated(const Rig& rig, std::function<Run()> once);

// Has each add its calls to `total`, those of its warm-up too.
void CountCalls(std::vector<Contender>& contenders, double& total);

// After a warm-up, each round has a turn for every contender, and starts with the next one. With
// more `parts` there are so many times the rounds, which the contenders keep shorter to match.
void Race(const Rig& rig, const std::string& work, const std::vector<Contender>& contenders,
          const std::vector<Ratio>& ratios, Report& report, int parts = 1);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_RACE_H_
