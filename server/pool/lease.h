// The sole use of one connection. It goes back by itself, in whatever state it was left: the pool
// stops, resets or closes it off the caller's path.
#ifndef PGKEEL_SERVER_POOL_LEASE_H_
#define PGKEEL_SERVER_POOL_LEASE_H_

#include <algorithm>
#include <utility>

#include "server/pool/slot.h"

namespace pgkeel {

class LeaseQueue;

class Lease {
 public:
  Lease(LeaseQueue& queue, SlotPtr slot) : queue_(&queue), slot_(std::move(slot)) {}
  Lease(Lease&&) = default;
  Lease& operator=(Lease&&) = delete;
  ~Lease();

  // `Driver` is the type that the pool's ConnectionSource makes.
  template <typename Driver>
  Driver& connection() const {
    return static_cast<Driver&>(*slot_->connection);
  }

  // Counts toward POOL_MAX_QUERIES.
  void CountQuery() { ++slot_->queries; }

  // For a session, whose lease outlasts any one budget: it is in use at least until `time`.
  void KeepUntil(TimePoint time) {
    slot_->record.orphaned_at = std::max(slot_->record.orphaned_at, time + kOrphanGrace);
  }

  // The session keeps the lease after its step, for these reasons or for a transaction.
  void Keep(PinReasons pins);
  const PinReasons& pins() const { return slot_->record.pins; }
  // Whether the connection is held up by the caller, who is not reading or not sending.
  void WaitForCaller(bool waiting);
  bool waits_for_caller() const { return slot_->record.waiting_since != kNever; }

  // After the server refused a write as read-only: has the pool look for a writable server. True
  // if a call that wants one should try again.
  bool SeekWritable();

  // Has every connection replaced, because only a new one sees all of a change to the schema.
  void OutdatePool();

 private:
  LeaseQueue* queue_;
  SlotPtr slot_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_LEASE_H_
