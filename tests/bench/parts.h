// The measurements, each of which starts and stops the servers that it needs.
#ifndef PGKEEL_TESTS_BENCH_PARTS_H_
#define PGKEEL_TESTS_BENCH_PARTS_H_

#include <functional>
#include <string>
#include <vector>

#include "tests/bench/report.h"
#include "tests/bench/rig.h"

namespace pgkeel::test {

struct Part {
  std::string name;
  std::function<void(Rig&, Report&)> run;
  bool slow = false;  // left out of a quick run
};

std::vector<Part> Comparisons();  // pgkeel beside PgBouncer and PostgreSQL itself
std::vector<Part> PortRaces();    // the PostgreSQL port beside PgBouncer
std::vector<Part> CopyRaces();    // COPY beside libpq's
std::vector<Part> Limits();       // start-up, answers under stress, and memory
std::vector<Part> Scaling();      // ten times the work
std::vector<Part> Overload();     // more than the memory budget allows
std::vector<Part> Capacity();     // a long stream and a long backlog
std::vector<Part> Sessions();     // a thousand at once
std::vector<Part> Logins();       // more of them than connections
std::vector<Part> Traces();       // what they cost
std::vector<Part> PortMemory();   // of clients that are idle, large or slow
std::vector<Part> Copies();       // gigabytes in and out

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_PARTS_H_
