// Settings hold for the call that has them, however it came by them, and for no other.
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tests/differential/twin_test.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

using DifferentialSettingsTest = TwinTest;

TEST_F(DifferentialSettingsTest, EachCallsOwnSettingsDecideItsAnswer) {
  std::vector<Call> calls;
  for (const CallSettings& settings : std::vector<CallSettings>{
           {{"role", "clerk"}, {"app.tenant", "a"}},
           {{"role", "clerk"}, {"app.tenant", "b"}},
           {{"role", "clerk"}},
           {{"role", "auditor"}},
           {{"DateStyle", "ISO,DMY"}},
           {{"DateStyle", "ISO,MDY"}, {"app.tenant", "it's; \\ \"ü\""}},
           {{"DateStyle", "SQL"}, {"TimeZone", "Asia/Kolkata"}, {"IntervalStyle", "sql_standard"}},
           {{"search_path", "\"$user\", North,public"}, {"lc_monetary", "C"}},
           {},
       }) {
    calls.push_back(
        {.steps = {{"SELECT body FROM letters WHERE id = $1 ORDER BY body", {Int(1)}},
                   {"SELECT read_letters(), tenant(), fixed_day(), fixed_noon(), "
                    "current_schemas(false)"},
                   {"SELECT date '03/04/2025', checked, keeps, price FROM goods WHERE id = 1"}},
         .settings = settings});
  }
  for (const char* path : {"north, public", "south, public"}) {
    calls.push_back({.steps = {{"SELECT *, depot_label() FROM depot WHERE id = $1", {Int(1)}}},
                     .settings = {{"search_path", path}}});
  }
  const Step mode = {
      "SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only'),"
      " current_setting('transaction_deferrable')"};
  calls.push_back({.steps = {mode, mode},
                   .isolation = v1::ISOLATION_SERIALIZABLE,
                   .read_only = true,
                   .deferrable = true});
  calls.push_back({.steps = {mode}, .deferrable = true});
  calls.push_back({.steps = {mode}});
  Compare(Effect::kNone, calls);
}

// Each change is followed by a call without it, which has the same options and the same SQL.
TEST_F(DifferentialSettingsTest, WhatACallsSqlSetsDoesNotReachTheNextCall) {
  const CallSettings as_a = {{"role", "clerk"}, {"app.tenant", "a"}};
  const Step look = {
      "SELECT body, read_letters(), fixed_day(), fixed_noon(), date '03/04/2025' FROM letters"
      " ORDER BY body"};
  std::vector<Call> calls;
  for (const Step& change : std::vector<Step>{
           {"SET LOCAL app.tenant = 'b'"},
           {"SET LOCAL DateStyle = 'ISO, DMY'"},
           {"SET LOCAL DateStyle = 'ISO, MDY'"},
           {"SET LOCAL TIME ZONE 'America/Lima'"},
           {"SET LOCAL ROLE auditor"},
           {"SELECT set_config('app.tenant', $1, true)", {Text("c")}},
           {"SELECT set_config('app.tenant', 'b', false)"},
           {"SELECT become('c', true)"},
           {"SELECT become('b', false)"},
           {"DO $$BEGIN SET app.tenant = 'c'; END$$"},
           {"SELECT * FROM as_b"},
       }) {
    calls.push_back({.steps = {change, look},
                     .settings = as_a,
                     .needs_block = change.sql.starts_with("SET"),
                     .pins = change.sql == "SELECT set_config('app.tenant', 'b', false)" ||
                             change.sql.starts_with("DO")});
    calls.push_back({.steps = {look}, .settings = as_a});
  }
  for (const char* tenant : {"b", "c"}) {
    calls.push_back({.steps = {{"SELECT letters_of($1)", {Text(tenant)}}}, .settings = as_a});
  }
  Compare(Effect::kNone, calls);
}

}  // namespace
}  // namespace pgkeel::test
