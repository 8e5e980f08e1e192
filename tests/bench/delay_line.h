// A loopback relay that lengthens each round trip. Unlike FaultProxy it does not read the protocol,
// so a flight of many messages costs it no more than one.
#ifndef PGKEEL_TESTS_BENCH_DELAY_LINE_H_
#define PGKEEL_TESTS_BENCH_DELAY_LINE_H_

#include <chrono>
#include <list>
#include <thread>

#include "tests/support/loopback.h"

namespace pgkeel::test {

class DelayLine {
 public:
  // What goes to `target_port` is held for `delay`; answers pass at once.
  DelayLine(int target_port, std::chrono::nanoseconds delay);

  int port() const { return port_.number(); }

 private:
  ReservedPort port_;
  Descriptor listener_;
  std::list<std::jthread> links_;  // the acceptor's, until it has been joined
  std::jthread acceptor_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_DELAY_LINE_H_
