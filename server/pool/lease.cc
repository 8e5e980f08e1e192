#include "server/pool/lease.h"

#include <algorithm>

#include "server/pool/lease_queue.h"

namespace pgkeel {

Lease::~Lease() {
  if (slot_ != nullptr) queue_->Release(slot_);
}

void Lease::Keep(PinReasons pins) {
  slot_->record.pins = std::move(pins);
  if (slot_->record.kind == LeaseKind::kStep) queue_->Prolong(slot_->record);
}

void Lease::WaitForCaller(bool waiting) {
  TimePoint& since = slot_->record.waiting_since;
  since = waiting ? std::min(since, queue_->pool_.Now()) : kNever;
}

bool Lease::SeekWritable() { return queue_->pool_.SeekWritable(*slot_); }

void Lease::OutdatePool() { queue_->pool_.CondemnAll(CloseReason::kSchemaChanged); }

}  // namespace pgkeel
