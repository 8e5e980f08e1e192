#include "scanner/statement_end.h"

namespace pgkeel {

bool StatementEndFinder::Ends(const SqlToken& token) {
  if (token.Is("(")) ++depth_;
  if (token.Is(")") && depth_ > 0) --depth_;
  if (depth_ > 0) return false;
  const bool ends = token.Is(";") && place_ != Place::kBody && place_ != Place::kBodyBetween;
  place_ = ends ? Place::kStart : After(token);
  return ends;
}

StatementEndFinder::Place StatementEndFinder::After(const SqlToken& token) const {
  switch (place_) {
    case Place::kStart:
      return token.Is("create") ? Place::kAfterCreate : Place::kOther;
    case Place::kAfterCreate:
      if (token.Is("or") || token.Is("replace")) return place_;
      return token.Is("function") || token.Is("procedure") ? Place::kRoutine : Place::kOther;
    case Place::kRoutine:
    case Place::kAfterBegin:
      if (place_ == Place::kAfterBegin && token.Is("atomic")) return Place::kBodyBetween;
      return token.Is("begin") ? Place::kAfterBegin : Place::kRoutine;
    case Place::kBodyBetween:
    case Place::kBody:
      // Any other END closes a CASE, or is a column's name.
      if (place_ == Place::kBodyBetween && token.Is("end")) return Place::kRoutine;
      return token.Is(";") ? Place::kBodyBetween : Place::kBody;
    case Place::kOther:
      break;
  }
  return place_;
}

}  // namespace pgkeel
