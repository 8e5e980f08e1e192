// Parameters mean what they mean to a direct connection that is told the right types.
#include <gtest/gtest.h>

#include <cmath>
#include <cstdint>
#include <limits>

#include "tests/differential/twin_test.h"
#include "tests/support/production_shape.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

using DifferentialParametersTest = TwinTest;

constexpr std::int64_t kPastInt4 = 3'000'000'000;

Param Int8(std::int64_t value) { return As(Type::kInt8, Int(value)); }
Param Int4(std::int64_t value) { return As(Type::kInt4, Int(value)); }
Param Float8(double value) { return As(Type::kFloat8, Double(value)); }
Param Numeric(double value) { return As(Type::kNumeric, Double(value)); }
Param Truth(bool value) { return As(Type::kBool, Bool(value)); }
Param OneAndAHalfInMoney() {
  return Spelled(Double(1.5), ProductionShape::Chosen() ? "1,5" : "1.5");
}

TEST_F(DifferentialParametersTest, AnInferredTypeThatHoldsTheValueStays) {
  CompareEach({
      {"SELECT $1, $2 AS named, $3, $4, $5", {Int(7), Bool(true), Double(0.5), Text("x"), Null()}},
      {"SELECT name FROM goods WHERE id = $1 AND listed = $2", {Int(1), Bool(true)}},
      {"SELECT name FROM goods WHERE id = $1 AND listed = $2", {Double(2), Int(0)}},
      {"SELECT id FROM goods WHERE note = $1 OR name = $2", {Int(10), Bool(true)}},
      {"SELECT id FROM goods WHERE weight = $1 AND cost = $2", {Double(0.1), Double(1.5)}},
      {"SELECT $1::interval, $2::float4, $3::numeric(4, 1)", {Int(90), Int(3), Double(2.25)}},
      {"SELECT length($1), upper($2), substr('abcdef', $3)", {Int(1234), Bool(false), Int(3)}},
      {"SELECT 10 * $1, 7 / $2, round($3, 1)", {Int(2), Double(2), Double(1.25)}},
      {"SELECT id FROM goods ORDER BY id LIMIT $1 OFFSET $2", {Int(1), Double(1)}},
      {"SELECT facts ? $1, facts #> $2 FROM goods ORDER BY id", {Int(0), Array({Int(1)})}},
      {"SELECT $1::jsonb, $2::jsonb, $3::jsonb", {Int(5), Double(0.25), Bool(true)}},
      {"SELECT $1::int8, $2::numeric",
       {Spelled(Double(1.7e15), "1700000000000000"),
        Int(std::numeric_limits<std::int64_t>::min())}},
      {"SELECT $1::float8, $2::float8, $3::float4",
       {Double(std::nan("")), Double(-0.0), Double(-HUGE_VAL)}},
      {"SELECT $1::grade, $2::extent, $3::percent", {Text("fair"), Text("(3,cm)"), Int(99)}},
      {"SELECT $1, length($2)",
       {As(Type::kBytea, Bytes({"\0\xff", 2})), As(Type::kBytea, Bytes(""))}},
      {"CALL triple($1)", {Int(4)}},
  });
}

TEST_F(DifferentialParametersTest, NumbersAndBooleansAreNeverTakenForText) {
  CompareEach({
      // One text with each kind in turn, so that what was learnt of one meets the next.
      {"SELECT $1 < $2", {Text("9"), Text("10")}},
      {"SELECT $1 < $2", {Int8(9), Int8(10)}},
      {"SELECT $1 < $2", {Float8(9.5), Int8(10)}},
      {"SELECT $1 < $2", {Text("9"), Int8(10)}},
      {"SELECT $1 < $2", {Null(), Int8(10)}},
      {"SELECT $1 < $2", {Text("90"), Text("100")}},
      {"SELECT kind_of($1), kind_of($2), kind_of($3), kind_of($4)",
       {Int8(1), Float8(1.5), Truth(true), Text("1")}},
      {"SELECT facts -> $1 FROM goods ORDER BY id", {Int4(0)}},
      {"SELECT facts -> $1 FROM goods ORDER BY id", {Text("0")}},
      {"SELECT facts -> $1 FROM goods ORDER BY id", {As(Type::kInt4, Double(1))}},
      {"SELECT '[5, 6]'::jsonb - $1, substring('abcdef' FROM $2 FOR $3)",
       {Int4(0), Int4(2), Int4(3)}},
      {"SELECT greatest($1, $2), coalesce($3, $4)", {Int8(9), Int8(10), Null(), Truth(false)}},
      {"SELECT CASE WHEN true THEN $1 END, ARRAY[$2, $3]", {Float8(0.5), Int8(1), Int8(2)}},
      {"SELECT n FROM (VALUES ($1), ($2)) given (n) ORDER BY n", {Int8(10), Int8(9)}},
      {"WITH given AS (SELECT $1 AS n) SELECT n FROM given", {Int8(3)}},
      {"SELECT $1 BETWEEN $2 AND $3", {Int8(9), Int8(2), Int8(10)}},
      {"SELECT $1 || ' items', $2::text", {Int8(5), Truth(true)}},
      {"SELECT $1, $2 < $3", {Int(1), Int8(9), Int8(10)}},
      {"SELECT facts -> $1, $2 < $3 FROM goods WHERE note = $4",
       {Int4(1), Int8(9), Int8(10), Int(10)}},
  });
}

TEST_F(DifferentialParametersTest, AValueGetsItsOwnTypeWhereInferenceFailsOrCannotHoldIt) {
  CompareEach({
      {"SELECT 10 * $1", {Int(2)}},
      {"SELECT 10 * $1", {Float8(1.5)}},
      {"SELECT 10 * $1", {Int8(kPastInt4)}},
      {"SELECT 10 * $1", {Int(3)}},
      {"SELECT id FROM goods WHERE id < $1 AND stock < $2 ORDER BY id", {Float8(1.5), Int8(70000)}},
      {"SELECT $1 % 2", {Numeric(5.5)}},
      {"SELECT $1::int, $2::int", {Float8(2.75), Truth(true)}},
      {"SELECT abs($1)", {Int8(9'007'199'254'740'993)}},
      {"SELECT jsonb_build_object('n', $1, 'x', $2, 'b', $3)", {Int8(1), Float8(0.5), Truth(true)}},
      {"SELECT $1 + $2, pg_typeof($3), $4 IS NULL", {Int8(1), Float8(0.5), Int8(1), Truth(false)}},
      {"SELECT $1, $1 + 1", {Int8(1)}},
      {"SELECT generate_series($1, $2)", {Int8(9), Int8(11)}},
      {"SELECT added + $1 FROM goods ORDER BY id", {Int4(30)}},
      {"SELECT to_char($1, '9G999D99'), format('%s/%s', $2, $3)",
       {Float8(1234.5), Int8(1), Truth(true)}},
      {"SELECT $1::money, $2::money", {Int8(1234), Numeric(1234.5)}},
      {"SELECT id FROM goods WHERE price = $1", {OneAndAHalfInMoney()}},
      {"SELECT price + $1, price * $2 FROM goods ORDER BY id", {OneAndAHalfInMoney(), Double(0.5)}},
  });
}

TEST_F(DifferentialParametersTest, ArraysKeepTheirMeaning) {
  const v1::Value nine_and_ten = Array({Int(10), Int(9)});
  CompareEach({
      {"SELECT id FROM goods WHERE id = ANY ($1) ORDER BY id", {Array({Int(1), Null(), Int(3)})}},
      {"SELECT id FROM goods WHERE id = ANY ($1) ORDER BY id",
       {As(Type::kInt8Array, Array({Int(1), Int(kPastInt4)}))}},
      {"SELECT id FROM goods WHERE id = ANY ($1) ORDER BY id", {Array({})}},
      {"SELECT id FROM goods WHERE note = ANY ($1) ORDER BY id", {nine_and_ten}},
      {"SELECT n FROM unnest($1) n ORDER BY n", {As(Type::kInt8Array, nine_and_ten)}},
      {"SELECT $1 < ALL ($2)", {Int8(8), As(Type::kInt8Array, nine_and_ten)}},
      {"SELECT to_jsonb($1), array_to_string($2, '|')",
       {As(Type::kFloat8Array, Array({Double(0.5), Null()})),
        As(Type::kBoolArray, Array({Bool(true)}))}},
      {"SELECT $1::text[], $2::grade[]",
       {Array({Text("NULL"), Null(), Text("a\"\\ {,}"), Text("")}), Array({Text("low")})}},
      {"SELECT $1::int[], $2",
       {Array({nine_and_ten, nine_and_ten}, {0, -2}), As(Type::kByteaArray, Array({Bytes("\\")}))}},
      {"SELECT $1::jsonb, $2::json::jsonb",
       {Spelled(Array({}), "[]"), Spelled(nine_and_ten, "[10, 9]")}},
      {"SELECT $1::jsonb, $2::jsonb",
       {Spelled(Array({Text("a\"\n"), Null(), Bool(true), Double(0.5)}),
                R"(["a\"\n", null, true, 0.5])"),
        Spelled(Array({nine_and_ten, nine_and_ten}), "[[10, 9], [10, 9]]")}},
      {"SELECT id FROM goods WHERE facts @> $1", {Spelled(Array({Int(6)}), "[6]")}},
  });
}

TEST_F(DifferentialParametersTest, DeclaredTypesDecideAndBadValuesFailAlike) {
  Compare(
      Effect::kNone,
      {
          {{{"SELECT $1, $2, $3",
             {Declared(Type::kInt2, Int(1)), Int(2), Declared(Type::kDate, Text("03/04/2025"))}}}},
          {{{"SELECT $1 < $2", {Declared(Type::kText, Int(9)), Declared(Type::kText, Int(10))}},
            {"SELECT $1 < $2", {Declared(Type::kInt4, Text("9")), Text("10")}},
            {"SELECT $1 < $2", {Int8(9), Int8(10)}},
            {"SELECT $1 < $2", {Text("9"), Text("10")}}}},
          {{{"SELECT pg_typeof($1), $2, $3",
             {Declared(Type::kNumeric, Null()), Declared(Type::kInt4Array, Array({})),
              Declared(Type::kJsonb, Text("{}"))}}}},
          {.steps = {{"SELECT $1", {Declared(Type::kInt2, Int(70000))}}}, .errors = {"22003"}},
          {.steps = {{"SELECT length($1)", {Declared(Type::kInt4, Int(1))}}}, .errors = {"42883"}},
          {.steps = {{"SELECT 1 + $1", {Text("one")}}}, .errors = {"22P02"}},
          {.steps = {{"SELECT 1 + $1", {Bool(true)}}}, .errors = {"22P02"}},
          {.steps = {{"SELECT $1::percent", {Int(101)}}}, .errors = {"23514"}},
          {.steps = {{"SELECT pg_typeof($1)", {Text("1")}}}, .errors = {"42P18"}},
          {.steps = {{"SELECT $1 < $2 FROM nowhere", {Int(1), Int(2)}}}, .errors = {"42P01"}},
          {.steps = {{"SELECT $1 / $2", {Int8(1), Int8(0)}}}, .errors = {"22012"}},
      });
}

TEST_F(DifferentialParametersTest, WhatIsStoredIsTheSame) {
  Compare(Effect::kRows,
          {
              {{{"UPDATE goods SET note = $1, weight = $2, keeps = $3, cost = $4, added = $5"
                 " WHERE id = 3 RETURNING $6, *",
                 {Int8(12), Int(2), Int(60), Double(0.125), Text("03/04/2025"), Int(1)}}}},
              {{{"UPDATE goods SET price = $1, facts = $2 WHERE id = 3",
                 {Numeric(1234.5), Spelled(Array({}), "[]")}}}},
              // The second statement's types are found after the first has taken effect.
              {{{"INSERT INTO orders (amount) VALUES ($1) RETURNING id", {Int(2)}},
                {"INSERT INTO trail SELECT jsonb_build_array($1, $2 < $3)",
                 {Float8(0.5), Int8(9), Int8(10)}}}},
              {.steps = {{"UPDATE goods SET stock = $1 WHERE id = 3", {Int8(70000)}}},
               .errors = {"22003"}},
          });
}

}  // namespace
}  // namespace pgkeel::test
