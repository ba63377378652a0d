const sliders = [...document.querySelectorAll(".slider input")];

function showOnly(stack, place) {
  [...stack.children].forEach((child, k) => (child.hidden = k !== place));
}

function update() {
  let frame = 0; // the last slider runs fastest
  for (const slider of sliders) {
    const labels = slider.nextElementSibling;
    frame = frame * labels.children.length + slider.valueAsNumber;
    showOnly(labels, slider.valueAsNumber);
    slider.setAttribute("aria-valuetext", labels.children[slider.valueAsNumber].textContent);
  }
  for (const stack of document.querySelectorAll(".panels .stack")) showOnly(stack, frame);
}

for (const slider of sliders) slider.addEventListener("input", update);
for (const button of document.querySelectorAll("button[data-slider]")) {
  button.addEventListener("click", () => {
    document.getElementById(button.dataset.slider).value = button.value;
    update();
    document.querySelector(".panels").scrollIntoView({ block: "nearest" });
  });
}
update();
