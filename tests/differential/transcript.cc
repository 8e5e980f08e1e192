#include "tests/differential/transcript.h"

#include <cstdint>

#include "absl/strings/str_cat.h"

namespace pgkeel::test {

v1::Failure WithEveryNotice(const StepAnswer& answer) {
  v1::Failure failure = answer.failure;
  failure.clear_notices();
  for (const v1::Result& result : answer.results) {
    failure.mutable_notices()->MergeFrom(result.notices());
  }
  failure.mutable_notices()->MergeFrom(answer.failure.notices());
  return failure;
}

void Transcript::Add(const v1::Result& result) {
  constexpr std::uint32_t kFirstUserOid = 16384;
  for (v1::Column column : result.columns()) {
    if (column.type_oid() >= kFirstUserOid) column.set_type_oid(kFirstUserOid);
    AddLine("column " + column.ShortDebugString());
  }
  for (const v1::Row& row : result.rows()) AddLine("row " + row.ShortDebugString());
  Add(result.notices());
  AddLine(absl::StrCat("tag ", result.command_tag(), ", count ", result.rows_affected(),
                       result.truncated() ? ", truncated" : ""));
}

void Transcript::Add(const v1::Failure& failure) {
  Add(failure.notices());
  if (failure.has_postgres()) {
    errors_.insert(failure.postgres().sqlstate());
    AddLine("error " + failure.postgres().ShortDebugString());
  } else {
    AddLine("failure " + failure.ShortDebugString());
  }
}

void Transcript::Add(const Notices& notices) {
  for (const v1::Diagnostic& notice : notices) AddLine("notice " + notice.ShortDebugString());
}

}  // namespace pgkeel::test
