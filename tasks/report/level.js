// A page for one level, at a link of its own: #/GROUP/LABEL. Its HTML was escaped when it was made.
(() => {
  const whole = document.getElementById("whole");
  const page = document.getElementById("level");
  const title = document.title;
  const back = '<p class="screen"><a href="#table">Back to the whole report</a></p>';
  let scrolled = 0;

  function unpacked(piece) {
    const [form, ...numbers] = piece.split(" ");
    return data.forms[form].map((text, j) => text + (numbers[j] ?? "")).join("");
  }

  function wantedRow() {
    try {
      const keys = location.hash.slice(2).split("/").map(decodeURIComponent);
      return everyRow.find((row) => keysOf(row).length === keys.length && keysOf(row).every((key, j) => key === keys[j]));
    } catch {
      return undefined; // a link that was cut short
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
    const pieces = data.pages[values.page[wantedRow()]]?.split("|").map(unpacked);
    page.innerHTML = back + (pieces?.join("\n") ?? '<h1 tabindex="-1">Not in this report</h1>');
    document.title = `${page.querySelector("h1").textContent} · ${title}`;
    page.querySelector("h1").focus();
    scrollTo(0, 0);
  }

  addEventListener("hashchange", route);
  route();
})();
