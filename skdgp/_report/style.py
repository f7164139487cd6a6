"""The page's style sheet, for screens from a phone's width up and for paper."""

STYLE = """
:root { color-scheme: light; --line: #d5d9de; --faint: #555e68; --blue: #1f6fb0; }
* { box-sizing: border-box; }
body { margin: 0 auto; padding: 1rem; max-width: 68rem; background: #fff; color: #1b1f24;
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: break-word; }
h1 { margin: .5rem 0 0; font-size: 1.5rem; line-height: 1.25; }
h2 { margin: 2.5rem 0 .5rem; padding-top: .75rem; border-top: 1px solid var(--line);
  font-size: 1.25rem; line-height: 1.3; }
h3 { margin: 1.5rem 0 .25rem; font-size: 1rem; }
p, ul { margin: .5rem 0; max-width: 46rem; }
ul { padding-left: 1.25rem; }
a { color: var(--blue); }
nav { display: flex; flex-wrap: wrap; gap: .25rem 1.25rem; margin-top: 1rem; }
.aside, figcaption, footer { color: var(--faint); font-size: .875rem; }
footer { margin: 2.5rem 0 1rem; }
.missing { padding: .5rem .75rem; background: #f3f4f6; }
#verdict { margin: 1rem 0; padding: 1rem; border-left: .375rem solid #b97a00; background: #fff8e8; }
#verdict.good { border-color: #24793d; background: #eff8f1; }
#verdict.bad { border-color: #b3261e; background: #fdf0ef; }
#verdict h2 { margin: 0; padding: 0; border: 0; font-size: 1.375rem; }
#verdict h3 { margin-top: 1rem; }
#verdict p, #verdict ul { margin: .25rem 0; }
#verdict li + li { margin-top: .25rem; }
.scroll { margin: .75rem 0; overflow-x: auto; }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid var(--line); text-align: left; }
tr > :first-child { padding-left: 0; }
thead th { vertical-align: bottom; border-color: var(--faint); }
th { max-width: 22rem; }
tbody th { min-width: 5rem; font-weight: normal; }
.text td { max-width: 46rem; overflow-wrap: anywhere; }
.numbers td, .numbers thead th + th { text-align: right; }
.numbers td { white-space: nowrap; }
.bar { display: inline-block; width: clamp(2.5rem, 14vw, 12rem); height: .75rem;
  margin-left: .5rem; background: #e6e9ed; }
.bar span { display: block; height: 100%; background: var(--blue); }
.grid { display: grid; gap: 1rem 1.5rem; margin: 1rem 0;
  grid-template-columns: repeat(auto-fit, minmax(min(19rem, 100%), 1fr)); }
.grid:has(> :nth-child(2):last-child) { max-width: 53.5rem; }
figure { margin: 0; max-width: 26rem; }
img { display: block; width: 100%; height: auto; }
@media (max-width: 40rem) {
  th { max-width: 9rem; }
  th, td { padding: .3rem .4rem; }
  #verdict { padding: .75rem; }
}
@media print {
  html { font-size: 10pt; print-color-adjust: exact; }
  body { max-width: none; padding: 0; }
  nav { display: none; }
  h2, h3 { break-after: avoid; }
  figure, tr { break-inside: avoid; }
  .grid { grid-template-columns: repeat(2, minmax(0, 22rem)); }
  .scroll { overflow: visible; }
  table { font-size: 8pt; }
  .numbers td { white-space: normal; }
  th { max-width: 9rem; }
  tbody th { min-width: 0; }
}
"""
