-- Unlike otel-partial estimate, this query gives no warnings, and its standard error allows for
-- nothing that the sample missed altogether. A span without a threshold counts as 1.
WITH stored AS (
  SELECT
    toString(TraceId) AS trace_id,
    SpanId AS span_id,
    cityHash64(trace_id) AS trace_hash,
    cityHash64(trace_id, span_id) AS id_hash,
    ParentSpanId AS parent_id,
    TraceState AS trace_state,
    if(ServiceName = '', 'unknown_service', ServiceName) AS service,
    SpanName AS name,
    indexOf(['internal', 'server', 'client', 'producer', 'consumer'], substringIndex(lower(toString(SpanKind)), '_', -1)) AS kind,
    indexOf(['ok', 'error'], substringIndex(lower(toString(StatusCode)), '_', -1)) AS status,
    toUnixTimestamp64Nano(Timestamp) AS start,
    start + toInt64(Duration) AS finish,
    greatest(finish - start, 0) AS duration,
    name = '' OR start = 0 OR finish = 0 AS fragment,
    $__timeInterval(Timestamp) AS time,
    [if(mapContains(SpanAttributes, 'SampleRate'), toString(SpanAttributes['SampleRate']), NULL), if(mapContains(SpanAttributes, '_MS.sampleRate'), toString(SpanAttributes['_MS.sampleRate']), NULL)] AS span_rates,
    [if(mapContains(ResourceAttributes, 'SampleRate'), toString(ResourceAttributes['SampleRate']), NULL), if(mapContains(ResourceAttributes, '_MS.sampleRate'), toString(ResourceAttributes['_MS.sampleRate']), NULL)] AS resource_rates,
    if(arrayAll(t -> t IS NULL, span_rates), resource_rates, span_rates) AS rates,
    arrayFirst(w -> ifNull(w, 0) BETWEEN 1 AND 0x100000000000000, [toFloat64OrNull(rates[1]), 100 / toFloat64OrNull(rates[2])]) AS sample_rate
  FROM `otel_traces`
  WHERE $__timeFilter(Timestamp)
),
entries AS (
  SELECT
    *,
    extract(toLowCardinality(arrayFirst(e -> match(e, '^[ \\t]*ot='), splitByChar(',', trace_state))), '=(.*[^ \\t])') AS ot_entry,
    extractAll(concat(';', ot_entry), ';([a-z][a-z0-9]*):') AS ot_keys,
    toLowCardinality(if(length(ot_entry) <= 256 AND arrayUniq(ot_keys) = length(ot_keys), concat(';', ot_entry, ';'), '')) AS ot
  FROM stored
),
weighed AS (
  SELECT
    *,
    0x100000000000000 AS never,
    reinterpretAsInt64(reverse(unhex(rightPad(nullIf(extract(ot, ';th:([0-9a-f]{1,14});'), ''), 14, '0')))) AS th,
    reinterpretAsInt64(reverse(unhex(rightPad(nullIf(extract(ot, ';rv:([0-9a-f]{14});'), ''), 14, '0')))) AS rv,
    -- p and r are the archived forms of th and rv.
    toUInt8OrNull(extract(ot, ';r:([0-5]?[0-9]|6[0-2]);')) AS r,
    if(r IS NULL AND ot LIKE '%;r:%', NULL, never - bitShiftRight(never, toUInt8OrNull(extract(ot, ';p:([0-4]?[0-9]|5[0-6]);')))) AS p,
    extract(toLowCardinality(arrayFirst(e -> match(e, '^[ \\t]*pts='), splitByChar(',', if(p IS NULL, '', trace_state)))), '=(.*[^ \\t])') AS beside_p,
    coalesce(never - bitShiftRight(never, toUInt8OrNull(extract(beside_p, '^r:[0-9]+;p:([0-9]+)'))), reinterpretAsInt64(reverse(unhex(rightPad(nullIf(extract(beside_p, '^r:[0-9]+;t:([0-9a-f]{1,14})'), ''), 14, '0'))))) AS written,
    multiIf(rv IS NULL AND ot LIKE '%;rv:%', NULL, ot NOT LIKE '%;th:%', p, th = written, coalesce(p, th), th) AS threshold,
    reinterpretAsInt64(reverse(unhex(rightPad(right(trace_id, 14), 14, '0')))) AS id_bits,
    coalesce(rv, never - bitShiftRight(never, if(r > 56, 56, r)) + bitAnd(id_bits, bitShiftRight(never - 1, r + 1)), id_bits) AS randomness,
    -- A later stage wrote th on a span whose weight its sampler did not know.
    extract(toLowCardinality(arrayFirst(e -> match(e, '^[ \\t]*pts='), splitByChar(',', if(match(trace_state, 'pts=r:[0-9]+;[pt]:'), '', trace_state)))), '=(.*[^ \\t])') AS bare_pts,
    threshold IS NOT NULL AND p IS NULL AND bare_pts NOT LIKE '%;b:%' AND match(concat(bare_pts, ','), '^r:(5[0-6]|[1-4]?[0-9])(,|(;a:[0-9a-f]{16})?;d:[1-9]|;[a-z][a-z0-9]+:)') AS unknown_at_first,
    never / (never - threshold) AS by_threshold,
    if(unknown_at_first, NULL, coalesce(by_threshold, sample_rate)) AS known_weight,
    coalesce(known_weight, 1.0 * ifNull(by_threshold, 1)) AS weight
  FROM entries
),
repeats AS (
  SELECT arrayJoin((SELECT groupArray(id_hash) FROM (SELECT id_hash FROM stored GROUP BY id_hash HAVING count() > 1)))
),
copies AS (
  SELECT
    *,
    0 AS repeated,
    NULL AS lightest,
    0 AS collides,
    1 AS counted
  FROM weighed
  WHERE id_hash GLOBAL NOT IN (SELECT * FROM repeats)
  UNION ALL
  SELECT
    * EXCEPT (server_half, before, apart, nth),
    -- Of copies, the lightest counts.
    row_number() OVER (PARTITION BY trace_id, span_id, server_half, nth ORDER BY known_weight, fragment, finish DESC, parent_id, trace_state, service, name, kind, status, start) = 1 AS counted
  FROM (SELECT
    *,
    if(fragment, 0, sum(apart) OVER (PARTITION BY trace_id, span_id, server_half ORDER BY fragment, start)) AS nth,
    max(apart) OVER (PARTITION BY trace_id, span_id, server_half ORDER BY fragment, start ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS collides
  FROM (SELECT
    *,
    lagInFrame(start, 1, start) OVER (PARTITION BY trace_id, span_id, server_half ORDER BY fragment, start ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS before,
    -- Nor is a span that started at another time, unless a format rounded that.
    NOT fragment AND start - before > if(start % 1000 = 0 OR before % 1000 = 0, 1000, 0) AS apart
  FROM (SELECT
    *,
    -- A server with its client's id is no copy of it.
    (max(kind = 3) OVER same_id OR (max(kind != 2 AND NOT fragment) OVER same_id AND minIf(service, NOT fragment) OVER same_id != maxIf(service, NOT fragment) OVER same_id)) AND kind = 2 AS server_half,
    count() OVER same_id > 1 AS repeated,
    min(known_weight) OVER same_id AS lightest
  FROM weighed
  WHERE id_hash GLOBAL IN (SELECT * FROM repeats)
  WINDOW same_id AS (PARTITION BY trace_id, span_id ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING))))
),
spans AS (
  SELECT
    cityHash64(ifNull(cityHash64(time), 0), ifNull(cityHash64(service), 0)) AS row_hash,
    trace_hash,
    randomness,
    weight,
    1 AS x
  FROM copies
  WHERE counted
),
segments AS (
  SELECT
    row_hash,
    groupArray(weight) AS unsorted,
    arraySort(unsorted) AS weights,
    arrayMap(w -> 1, weights) AS ys,
    ys AS xs,
    count() AS raw_y,
    arraySum((w, x) -> w * x, weights, xs) AS segment_x,
    arrayCumSum((w, x) -> (w - 1) * x, weights, xs) AS x_excess,
    -- Each pair of spans adds a * b * (heavier weight) * (lighter weight - 1).
    arraySum((w, a, b, a_excess, b_excess) -> w * (a * b_excess + b * a_excess - (w - 1) * a * b), weights, xs, xs, x_excess, x_excess) AS segment_xx
  FROM spans
  GROUP BY row_hash, randomness
),
totals AS (
  SELECT
    row_hash,
    sum(raw_y) AS sampled,
    sum(segment_x) AS x,
    sum(segment_xx) AS xx
  FROM segments
  GROUP BY row_hash
),
labels AS (
  SELECT
    cityHash64(ifNull(cityHash64(time), 0), ifNull(cityHash64(service), 0)) AS row_hash,
    time AS key_0,
    service AS key_1
  FROM stored
  GROUP BY row_hash, key_0, key_1
),
sums AS (
  SELECT
    *
  FROM totals INNER JOIN labels USING (row_hash)
)
SELECT
  sums.key_0 AS `time`,
  sums.key_1 AS `service`,
  sums.x AS estimate,
  sqrt(sums.xx) AS stderr,
  sums.sampled AS sampled
FROM sums
ORDER BY sums.key_0, estimate DESC
