// What an operator may do with the writes that were rejected.
#ifndef PGKEEL_SERVER_SPOOL_DEAD_LETTERS_H_
#define PGKEEL_SERVER_SPOOL_DEAD_LETTERS_H_

#include "pgkeel/v1/admin_service.pb.h"
#include "server/spool/spool.h"

namespace pgkeel {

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

  const Config& config_;
  Disk& disk_;
  Log& log_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SPOOL_DEAD_LETTERS_H_
