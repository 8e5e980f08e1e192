#include "server/pool/lease.h"

#include <algorithm>

#include "server/pool/pool.h"

namespace pgkeel {

Lease::~Lease() {
  if (slot_ != nullptr) pool_->Release(slot_);
}

void Lease::WaitForCaller(bool waiting) {
  TimePoint& since = slot_->loan.waiting_since;
  since = waiting ? std::min(since, Clock::now()) : kNever;
}

bool Lease::SeekWritable() { return pool_->SeekWritable(*slot_); }

void Lease::OutdatePool() { pool_->CondemnAll(CloseReason::kSchemaChanged); }

}  // namespace pgkeel
