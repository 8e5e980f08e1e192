#include "server/pool/lease.h"

#include "server/pool/pool.h"

namespace pgkeel {

Lease::~Lease() {
  if (slot_ != nullptr) pool_->Release(slot_);
}

bool Lease::SeekWritable() { return pool_->SeekWritable(*slot_); }

void Lease::OutdatePool() { pool_->CondemnAll(CloseReason::kSchemaChanged); }

}  // namespace pgkeel
