// Shares the loop among calls that have much to compute. Between them they get one slice of each
// turn of the loop, however many they are, so a call with little to do never waits for them all.
#ifndef PGKEEL_SERVER_CONTEXT_TURNS_H_
#define PGKEEL_SERVER_CONTEXT_TURNS_H_

#include <cstddef>
#include <map>
#include <optional>

#include "server/context/call.h"

namespace pgkeel {

class Turns {
 public:
  // Counts its own lifetime against the slice, so it must not live across a co_await.
  class Meter {
   public:
    explicit Meter(Turns& turns) : turns_(turns) {}
    Meter(const Meter&) = delete;
    Meter& operator=(const Meter&) = delete;
    ~Meter() { turns_.spent_ += Clock::now() - start_; }

   private:
    Turns& turns_;
    TimePoint start_ = Clock::now();
  };

  // Returns when `call` may do its next piece of work, or with the reason that it must stop. The
  // call with the least `weight` goes first, and equals go in order.
  Task<std::optional<Failure>> Await(Call& call, const Budget& budget, std::size_t weight);

 private:
  std::multimap<std::size_t, Call*> line_;
  Duration spent_{};  // of the current slice
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONTEXT_TURNS_H_
