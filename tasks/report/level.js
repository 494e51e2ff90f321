// A page for one level, at a link of its own: #/GROUP/LABEL.
(() => {
  const whole = document.getElementById("whole");
  const page = document.getElementById("level");
  const title = document.title;
  const [WIDTH, EDGE, BINS, MOST_PERIODS] = [560, 14, 40, 10];
  const [LOW, HIGH] = values.effect_low ? ["effect_low", "effect_high"] : ["ci_low", "ci_high"];
  const along = (value) => (words.is_ratio ? Math.log(value) : value);
  const count = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });
  const paragraph = (...parts) => element("p", {}, parts.filter(Boolean).join(" "));
  const heading = (text) => element("h2", {}, text);
  const signed = (value) => (value > 0 && !words.is_ratio ? "+" : "") + number(value);
  const mean = (value) => number(value, "observed") + words.measure;
  let scrolled = 0;

  function phrase(value) {
    const size = number(words.is_ratio ? value : Math.abs(value));
    return (value > NO_EFFECT ? words.higher : words.lower).replace("{}", size);
  }

  function verdict(row) {
    const base = data.levels ? "the baseline" : "no effect";
    return {
      above: data.levels ? `Flagged: its own record is clearly above ${base}.` : "Flagged: it clearly raises the outcome.",
      below: data.levels ? `Flagged: its own record is clearly below ${base}.` : "Flagged: it clearly lowers the outcome.",
      "not distinguishable": `Not flagged: its own record cannot be told from ${base}.`,
      "not estimable": "There is no interval, and so no flag.",
    }[get("flag", row)];
  }

  function inWords(row) {
    const [effect, low, high] = ["effect", LOW, HIGH].map((name) => get(name, row));
    const than = data.levels && !words.is_ratio ? " than the baseline" : "";
    const guess = effect === NO_EFFECT ? "no effect" : phrase(effect) + than;
    const whose = values.effect_low ? "The true effect" : "On its own record, the true effect";
    const range = low !== null && `${whose} is likely to lie between ${signed(low)} and ${signed(high)} (95% interval).`;
    return [
      element("p", { class: "answer" }, `The best guess is ${guess}.`),
      paragraph(range, verdict(row)),
    ];
  }

  function tableOf(headings, lines) {
    const cell = (tag, text, j) => element(tag, { class: j && headings[j] ? "number" : "" }, text);
    const line = (tag) => (texts) => element("tr", {}, ...texts.map((text, j) => cell(tag, text, j)));
    const table = element("table", {}, line("th")(headings), ...lines.map(line("td")));
    return element("div", { class: "wide", tabindex: 0 }, table);
  }

  function fromRawToAdjusted(row) {
    const [observed, effect, unshrunk] = ["observed", "effect", "unshrunk"].map((name) => get(name, row));
    if (observed === null || unshrunk === null) return [];
    const best = get("mean_outcome", row);
    const base = words.is_ratio ? best / effect : best - effect;
    const adjusted = words.is_ratio ? base * unshrunk : base + unshrunk;
    const steps = data.indirect
      ? [
          ["Its raw mean", mean(observed), ""],
          ["What its own people would be expected to show elsewhere", mean(base), signed(NO_EFFECT)],
          ["So, on its own record", mean(adjusted), signed(unshrunk)],
        ]
      : [
          ["Its raw mean", mean(observed), ""],
          [data.adjusted ? "If its intake were like everyone's" : "On its own record", mean(adjusted), signed(unshrunk)],
        ];
    steps.push(["With what could be luck discounted", mean(best), signed(effect)]);
    if (!data.indirect) steps.push(["The baseline", mean(base), signed(NO_EFFECT)]);
    return [heading("From the raw mean to the effect"), tableOf(["Step", "Mean", "Effect"], steps)];
  }

  function amongTheOthers(row) {
    const alike = (other) => groupOf(other) === groupOf(row) && get("period", other) === get("period", row);
    const effects = everyRow.filter(alike).map((other) => get("effect", other)).filter((x) => x !== null);
    const own = ["effect", LOW, HIGH].map((name) => along(get(name, row) ?? get("effect", row)));
    const places = effects.map(along);
    const least = places.reduce((a, b) => Math.min(a, b), Math.min(0, ...own));
    const most = places.reduce((a, b) => Math.max(a, b), Math.max(0, ...own));
    const x = (place) => EDGE + ((WIDTH - 2 * EDGE) * (place - least)) / (most - least || 1);
    const bins = Array(BINS).fill(0);
    for (const place of places) bins[Math.min(Math.floor((BINS * (place - least)) / (most - least || 1)), BINS - 1)] += 1;
    const step = (WIDTH - 2 * EDGE) / BINS;
    const bars = bins.map((size, j) => {
      const height = size && Math.max((60 * size) / Math.max(...bins), 1.5);
      return element("rect", { x: EDGE + j * step, y: 80 - height, width: step - 1, height, class: "others" });
    });
    const label = (place, y, anchor, text) => element("text", { x: x(place), y, "text-anchor": anchor }, text);
    const back = (place) => signed(words.is_ratio ? Math.exp(place) : place);
    const side = (place) => (x(place) < 70 ? "start" : x(place) > WIDTH - 70 ? "end" : "middle");
    const [best, worst] = ["likely_rank_low", "likely_rank_high"].map((name) => get(name, row));
    const rank = best !== null && `Its rank among ${count(effects.length)} is likely to be between ${count(best)} and ${count(worst)}, where 1 is the highest.`;
    const drawing = element(
      "svg",
      { viewBox: `0 0 ${WIDTH} 128`, role: "img", "aria-label": `Its effect among all the ${words.many}` },
      ...bars,
      element("line", { x1: x(0), x2: x(0), y1: 20, y2: 102, class: "baseline" }),
      label(0, 16, side(0), data.levels ? "baseline" : "no effect"),
      element("line", { x1: x(own[1]), x2: x(own[2]), y1: 93, y2: 93, class: "own" }),
      element("circle", { cx: x(own[0]), cy: 93, r: 6, class: "own" }),
      label(least, 122, "start", back(least)),
      label(most, 122, "end", back(most)),
    );
    const key = `The bars are all the ${words.many}. The dot and its line are this one's effect and interval.`;
    return [heading(`Among the other ${words.many}`), drawing, paragraph(key, rank)];
  }

  function overTime(rows) {
    if (!values.period) return [];
    const range = (row) => (get(LOW, row) === null ? "" : `${signed(get(LOW, row))} to ${signed(get(HIGH, row))}`);
    const shown = (name, row) => (get(name, row) === null ? "" : signed(get(name, row)));
    const lines = rows.slice(-MOST_PERIODS).map((row) => [
      get("period", row), number(get("n", row), "n"), shown("effect", row), range(row), shown("unshrunk", row), get("flag", row),
    ]);
    const forecast = get("forecast", rows.at(-1));
    return [
      heading("Over time"),
      tableOf(["Period", "Rows", "Effect", "95% interval", "Own record", ""], lines),
      forecast === null ? null : paragraph(`The forecast for the next period is ${phrase(forecast)}.`),
    ];
  }

  function cautions(row) {
    const { strongest, gap } = groupOf(row);
    const notes = (get("note", row) ?? "").split("; ").filter(Boolean);
    const items = notes.map((note) => `${note[0].toUpperCase()}${note.slice(1)}.`);
    if (get("hidden_gap", row) > 0) {
      const beside = strongest ? ` The strongest measured one, ${strongest}, moves them ${gap.toFixed(1)} times as far.` : "";
      items.push(
        `To explain this away, something unmeasured would have to move it ${number(get("hidden_gap", row), "hidden_gap")} ` +
          `times as far as all the covariates move a typical ${words.one}.${beside}`,
      );
    }
    if (get("robustness_value", row) > 0) {
      const share = (100 * get("robustness_value", row)).toFixed(1);
      items.push(`To explain this away, something unmeasured would have to account for ${share}% of what is left of both it and the outcome.`);
    }
    const bias = document.getElementById("bias");
    if (bias) items.unshift(bias.textContent);
    items.push("Whatever the records do not show is counted as an effect. A flag is a reason to look, not a verdict.");
    return [heading("Cautions"), element("ul", {}, ...items.map((item) => element("li", {}, item)))];
  }

  function contents(rows) {
    const row = rows.findLast((each) => get("effect", each) !== null) ?? rows.at(-1);
    const size = get("exposure", row) ?? get("trials", row);
    const about = [
      values.name ? `${words.one} ${values.treatment[row]}` : null,
      ...data.by.map((name, j) => `${name}: ${groupOf(row).labels[j]}`),
      get("period", row),
      get("n", row) === null ? null : `${count(get("n", row))} row${get("n", row) === 1 ? "" : "s"}`,
      size === null ? null : `${count(size)} ${words.size}`,
      page.dataset.run,
    ];
    const isCode = /^\d+$/.test(nameOf(row)) && !words.one.includes(" ");
    const top = [
      element("p", { class: "screen" }, element("a", { href: "#table" }, "Back to the whole report")),
      element("h1", { tabindex: -1 }, isCode ? `${words.one[0].toUpperCase()}${words.one.slice(1)} ${nameOf(row)}` : nameOf(row)),
      element("p", { class: "quiet" }, about.filter(Boolean).join(" · ")),
    ];
    if (get("effect", row) === null) {
      const why = get("flag", row) === "suppressed" ? "Its figures are withheld" : "It cannot be estimated";
      return [...top, element("p", { class: "answer" }, `${why}: ${get("note", row)}.`)];
    }
    return [...top, ...inWords(row), ...fromRawToAdjusted(row), ...amongTheOthers(row), ...overTime(rows), ...cautions(row)];
  }

  function wantedRows() {
    try {
      const keys = location.hash.slice(2).split("/").map(decodeURIComponent);
      const matches = (row) => values.treatment[row] === keys.at(-1) && keysOf(row).every((key, j) => key === keys[j]);
      return everyRow.filter(matches);
    } catch {
      return []; // a link that was cut short
    }
  }

  function route() {
    const wasOpen = whole.hidden;
    if (!wasOpen) scrolled = scrollY;
    const isOpen = location.hash.startsWith("#/");
    whole.hidden = isOpen;
    page.hidden = !isOpen;
    document.title = title;
    if (!isOpen) {
      if (wasOpen) scrollTo(0, scrolled);
      return;
    }
    const rows = wantedRows();
    const missing = [element("h1", { tabindex: -1 }, "Not in this report"), element("a", { href: "#table" }, "Back to the whole report")];
    page.replaceChildren(...(rows.length ? contents(rows) : missing).filter(Boolean));
    document.title = `${page.querySelector("h1").textContent} · ${title}`;
    page.querySelector("h1").focus();
    scrollTo(0, 0);
  }

  addEventListener("hashchange", route);
  route();
})();
