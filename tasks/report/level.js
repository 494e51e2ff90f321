// A page for each row of the table, at a link of its own: #/GROUP/PERIOD/LABEL. Without the period
// it is the level's latest. The HTML was escaped when it was made.
(() => {
  const whole = document.getElementById("whole");
  const page = document.getElementById("level");
  const title = document.title;
  const back = '<p class="screen"><a href="#whole">Back to the whole report</a></p>';
  let left = { scrolled: 0, focused: null };

  function unpacked(place) {
    const [form, ...numbers] = data.pieces[place].split(" ");
    return data.forms[form].map((text, j) => text + (numbers[j] ?? "")).join("");
  }

  function rowAt(hash) {
    try {
      const wanted = JSON.stringify(hash.slice(2).split("/").map(decodeURIComponent));
      const isAt = (keys) => JSON.stringify(keys) === wanted;
      return everyRow.findLast((row) => isAt(keysOf(row)) || isAt([...groupOf(row), values.treatment[row]]));
    } catch {
      return undefined; // a link that was cut short
    }
  }

  function show(hash) {
    const wasOpen = whole.hidden;
    const isOpen = hash.startsWith("#/");
    if (!wasOpen) left = { scrolled: scrollY, focused: document.activeElement };
    whole.hidden = isOpen;
    page.hidden = !isOpen;
    document.title = title;
    if (isOpen) {
      const pieces = data.pages[rowAt(hash)]?.split(" ").map(unpacked);
      page.innerHTML = back + (pieces?.join("\n") ?? '<h1 tabindex="-1">Not in this report</h1>');
      document.title = `${page.querySelector("h1").textContent} · ${title}`;
      page.querySelector("h1").focus();
      scrollTo(0, 0);
    } else if (wasOpen) {
      left.focused?.focus({ preventScroll: true });
      scrollTo(0, left.scrolled);
    } else {
      document.getElementById(hash.slice(1))?.scrollIntoView();
    }
  }

  // In a frame, such as MLflow's viewer, a link would be taken as one to the page round it.
  addEventListener("click", (event) => {
    const link = event.target.closest('a[href^="#"]');
    if (!link) return;
    link.focus({ preventScroll: true }); // which not every browser does on a click
    if (window === window.top) return;
    event.preventDefault();
    show(link.getAttribute("href"));
  });
  addEventListener("hashchange", () => show(location.hash));
  if (location.hash.startsWith("#/")) show(location.hash);

  // A folded section would not be printed. Those for a statistician are left as they are.
  let unfolded = [];
  addEventListener("beforeprint", () => {
    unfolded = [...document.querySelectorAll("details.group:not([open]), .warnings details:not([open])")];
    for (const each of unfolded) each.open = true;
  });
  addEventListener("afterprint", () => {
    for (const each of unfolded) each.open = false;
  });
})();
