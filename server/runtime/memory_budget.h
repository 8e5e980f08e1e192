// The one limit on what callers can make the server hold. Whatever holds memory for a caller keeps
// a Reservation beside it, and asks before it grows.
#ifndef PGKEEL_SERVER_RUNTIME_MEMORY_BUDGET_H_
#define PGKEEL_SERVER_RUNTIME_MEMORY_BUDGET_H_

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>

namespace pgkeel {

// Safe on any thread. It keeps a quarter of what open streams do not take as headroom. The larger a
// reservation, the more of that it must leave free, so calls of any size run out of room before
// smaller ones do. A named caller must leave the more free the larger its part of all that is held,
// so one that floods runs out of room before the others do.
class MemoryBudget {
 public:
  // For how long reservations are held.
  enum class Term : std::uint8_t {
    kBrief,    // until a Query or Batch is answered
    kLasting,  // for as long as a stream's caller likes; together they leave more than the headroom
    kStream,   // what an open stream itself takes; together, three quarters of the limit at most
  };

  explicit MemoryBudget(std::size_t limit);
  MemoryBudget(const MemoryBudget&) = delete;
  MemoryBudget& operator=(const MemoryBudget&) = delete;
  ~MemoryBudget();

  // The same bytes, for the reservations of one caller and term. It lasts as long as the whole.
  MemoryBudget& For(const std::string& caller, Term term);

  std::size_t limit() const { return limit_; }
  std::size_t used() const;
  std::uint64_t refusals() const;

 private:
  friend class Reservation;
  struct Whole;
  struct Part;

  MemoryBudget(Whole& whole, std::size_t limit, Term term, std::atomic<std::size_t>* by_caller);

  // What a reservation of this size must leave free.
  std::size_t Headroom(std::size_t bytes) const;
  // The most that all may hold, once a reservation has grown by `more` to `bytes`. Zero if its term
  // or its caller may not have that.
  std::size_t Ceiling(std::size_t more, std::size_t bytes) const;
  void CountParts(std::size_t more);

  std::size_t limit_;
  Term term_ = Term::kBrief;
  std::unique_ptr<Whole> owned_;
  Whole& whole_;
  std::atomic<std::size_t>* by_caller_ = nullptr;  // null for those without a name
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
  // As that, but it may take most of the headroom: for a moment, and where a refusal costs much.
  [[nodiscard]] bool ResizeUrgently(std::size_t bytes);
  // For memory that is already held, or that is being given back. It may overdraw the budget.
  void Force(std::size_t bytes);

 private:
  bool Grow(std::size_t bytes, bool urgently);

  MemoryBudget* budget_;
  std::size_t bytes_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_MEMORY_BUDGET_H_
