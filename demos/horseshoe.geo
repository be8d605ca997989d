// The mesh of firedrake_gmsh.py. To make it again: gmsh -2 horseshoe.geo -format msh22
outer = 1; inner = 0.45; opening = Pi / 12; h = 0.125;

Point(1) = {0, 0, 0, h};
For i In {0:3}
  angle = opening + i * 2 * (Pi - opening) / 3;
  Point(10 + i) = {outer * Cos(angle), outer * Sin(angle), 0, h};
  Point(20 + i) = {inner * Cos(angle), inner * Sin(angle), 0, h};
EndFor
For i In {0:2}
  Circle(10 + i) = {10 + i, 1, 11 + i};
  Circle(20 + i) = {20 + i, 1, 21 + i};
EndFor
Line(1) = {20, 10};
Line(2) = {13, 23};

Curve Loop(1) = {1, 10, 11, 12, 2, -22, -21, -20};
Plane Surface(1) = {1};
Physical Curve(1) = {1, 2, 10:12, 20:22};
Physical Surface(2) = {1};
