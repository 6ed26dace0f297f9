// Corrections to the theme.

// No line begins with the comma or full stop that follows a formula.
for (const maths of document.querySelectorAll("span.math")) {
  const next = maths.nextSibling;
  if (next instanceof Text && /^[,.;:?)]/.test(next.data)) {
    next.splitText(1);
    maths.append(next);
  }
}

// Search puts the chapters and the guide before the notebooks, whose text is mostly code.
if (typeof Scorer !== "undefined") {
  Scorer.score = ([page, , , , score]) => (page.startsWith("notebooks/") ? score - 4 : score);
}

// On a phone, the list of contents closes once a section is chosen.
document.getElementById("pst-secondary-sidebar-modal")?.addEventListener("click", (event) => {
  if (event.target.closest("a")) event.currentTarget.close();
});
