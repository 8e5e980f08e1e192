#include "client/library/method.h"

namespace pgkeel::inline client_library {

std::string Path(Method method) {
  const std::string database = "/pgkeel.v1.DatabaseService/";
  const std::string admin = "/pgkeel.v1.AdminService/";
  switch (method) {
    case Method::kQuery:
      return database + "Query";
    case Method::kStreamQuery:
      return database + "StreamQuery";
    case Method::kBatch:
      return database + "Batch";
    case Method::kMultiplex:
      return database + "Multiplex";
    case Method::kTransaction:
      return database + "Transaction";
    case Method::kSession:
      return database + "Session";
    case Method::kCopyIn:
      return database + "CopyIn";
    case Method::kCopyOut:
      return database + "CopyOut";
    case Method::kListen:
      return database + "Listen";
    case Method::kHealth:
      return database + "Health";
    case Method::kStats:
      return database + "Stats";
    case Method::kGetWrite:
      return database + "GetWrite";
    case Method::kResetPool:
      return admin + "ResetPool";
    case Method::kListDeadLetters:
      return admin + "ListDeadLetters";
    case Method::kRetryDeadLetters:
      return admin + "RetryDeadLetters";
    case Method::kDropDeadLetters:
      return admin + "DropDeadLetters";
    case Method::kAdoptSpool:
      return admin + "AdoptSpool";
    case Method::kPause:
      return admin + "Pause";
    case Method::kResume:
      return admin + "Resume";
    case Method::kListCalls:
      return admin + "ListCalls";
    case Method::kCancelCall:
      return admin + "CancelCall";
    case Method::kListStatements:
      return admin + "ListStatements";
    case Method::kListCallers:
      return admin + "ListCallers";
    case Method::kReload:
      return admin + "Reload";
    case Method::kGetConfig:
      return admin + "GetConfig";
    case Method::kStandardHealth:
      return "/grpc.health.v1.Health/Check";
  }
  return {};
}

}  // namespace pgkeel::inline client_library
