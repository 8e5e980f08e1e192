// The one limit on what callers can make the server hold. Whatever holds memory for a caller keeps
// a Reservation beside it, and asks before it grows.
#ifndef PGKEEL_SERVER_RUNTIME_MEMORY_BUDGET_H_
#define PGKEEL_SERVER_RUNTIME_MEMORY_BUDGET_H_

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace pgkeel {

// Safe on any thread. The larger a reservation, the more it must leave free, up to a quarter of
// the limit. So calls of any size run out of room before smaller ones do.
class MemoryBudget {
 public:
  explicit MemoryBudget(std::size_t limit) : limit_(limit) {}

  std::size_t limit() const { return limit_; }
  std::size_t used() const { return used_; }
  std::uint64_t refusals() const { return refusals_; }

 private:
  friend class Reservation;

  std::size_t limit_;
  std::atomic<std::size_t> used_ = 0;
  std::atomic<std::uint64_t> refusals_ = 0;
};

// A share of a budget, which must outlive it. It gives itself back. For one thread at a time.
class Reservation {
 public:
  // Without a budget, as for the server's own work, it grants everything.
  explicit Reservation(MemoryBudget* budget = nullptr) : budget_(budget) {}
  Reservation(Reservation&& other) noexcept;
  Reservation& operator=(Reservation&& other) noexcept;
  ~Reservation() { Force(0); }

  std::size_t bytes() const { return bytes_; }
  // The most that it is ever granted.
  std::size_t most() const;

  // False, with nothing changed, if there is no room. Shrinking always succeeds.
  [[nodiscard]] bool Resize(std::size_t bytes);
  // For memory that is already held, or that is being given back. It may overdraw the budget.
  void Force(std::size_t bytes);

 private:
  MemoryBudget* budget_;
  std::size_t bytes_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_MEMORY_BUDGET_H_
