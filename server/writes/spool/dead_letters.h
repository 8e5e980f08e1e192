// What an operator may do with the writes that were rejected.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_DEAD_LETTERS_H_
#define PGKEEL_SERVER_WRITES_SPOOL_DEAD_LETTERS_H_

#include "pgkeel/v1/admin_service.pb.h"
#include "server/writes/spool/spool.h"

namespace pgkeel {

// For the spool to keep when the volume has no room for the whole failure.
std::string BriefFailure(const Failure& failure);
// Why `letter` is a dead letter. Nothing if that can no longer be read.
std::optional<Failure> FailureOf(const SpoolEntry& letter);

class DeadLetters {
 public:
  DeadLetters(const Config& config, Disk& disk, Log& log)
      : config_(config), disk_(disk), log_(log) {}

  Task<Fallible<v1::ListDeadLettersResponse>> List(Call& call, TimePoint deadline,
                                                   const v1::ListDeadLettersRequest& request);
  Task<Fallible<v1::RetryDeadLettersResponse>> Retry(Call& call, TimePoint deadline,
                                                     const v1::RetryDeadLettersRequest& request);
  Task<Fallible<v1::DropDeadLettersResponse>> Drop(Call& call, TimePoint deadline,
                                                   const v1::DropDeadLettersRequest& request);

 private:
  template <typename Response>
  Task<Fallible<Response>> Run(Call& call, TimePoint deadline,
                               std::function<Fallible<Response>(Store&)> work);

  // Runs `change` on those of `ids` that are still dead letters, and returns how many they were.
  Task<Fallible<std::uint64_t>> Change(Call& call, TimePoint deadline,
                                       std::vector<std::int64_t> ids,
                                       std::function<void(Store&, SpoolEntry)> change);

  const Config& config_;
  Disk& disk_;
  Log& log_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_DEAD_LETTERS_H_
